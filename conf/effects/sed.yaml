# @package _global_
# Learn the mean SED W0 together with everything else, about the chosen model's.
priors:
  effects:
    sed:
      _target_: side.effects.Sed
      sigma: 0.05 # of each knot's normal prior, mag
      features: auto # true also frees the structure between the knots, and its change with phase. auto does from 200 SNe up
