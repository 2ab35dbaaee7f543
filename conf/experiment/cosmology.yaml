# @package _global_
# Ωm, w and a brightness offset together with the dust, on a generated survey that reaches z = 0.6.
defaults:
  - /effects: [cosmology, peculiar_velocities]
  - override /survey: lsst

survey:
  sigma_pec: 150
