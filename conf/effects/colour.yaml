# @package _global_
# An intrinsic colour for each SN, with SALT's colour law. Every SALT model has it.
priors:
  effects:
    colour:
      _target_: side.effects.Colour
      width: HalfNormal(0.1) # the deviation of the colour, mag
      beta: Uniform(0, 5) # mag in B for a unit of colour
      mean: null # null is 0 for BayeSN, whose W0 has the mean colour, and Uniform(-0.3, 0.3) for SALT
