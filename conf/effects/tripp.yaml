# @package _global_
# SALT's slope of brightness against x1. Every SALT model has it, so name it only to change a prior.
priors:
  effects:
    tripp:
      _target_: side.effects.Tripp
      alpha: Uniform(0, 0.3) # mag brighter for a unit of x1
      M_offset: Uniform(-0.5, 0.5) # the absolute magnitude less -19.25. A cosmology's own takes its place
