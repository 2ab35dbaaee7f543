# @package _global_
# Each survey of a joint sample has its own dust and stretch. These are the deviations of normal priors about the
# common values, and 0 keeps one value for all.
priors:
  effects:
    survey_populations:
      _target_: side.effects.SurveyPopulations
      tau: 0.4 # in ln τ
      mean: 0.5 # in θ1's mean
      width: 0.2 # in ln of θ1's width
