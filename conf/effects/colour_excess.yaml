# @package _global_
# E(B-V), in the place of A_V, is independent of R_V, and its mean is τ / 3. Every SALT model has this.
priors:
  effects:
    colour_excess:
      _target_: side.effects.ColourExcess
      independent: true # false leaves A_V independent of R_V, as BayeSN has it
