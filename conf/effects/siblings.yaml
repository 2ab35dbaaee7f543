# @package _global_
# SNe with one `host` share its distance and its velocity, and some of their grey scatter.
priors:
  effects:
    siblings:
      _target_: side.effects.Siblings
      correlation: Uniform(0, 1) # the share of σ0² that siblings have in common
