# @package _global_
# The mean and width of θ1's population, in place of N(0, 1).
priors:
  effects:
    stretch:
      _target_: side.effects.Stretch
      mean: Uniform(-2, 2)
      width: Uniform(0.2, 2.5)
      skew: null # a prior such as Normal(0, 0.5) makes the upper side e^(2 skew) times as wide as the lower
mock:
  truth: {theta1_mean: 0.0, theta1_width: 1.0}
