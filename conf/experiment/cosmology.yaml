# @package _global_
# Ωm, w and a brightness offset together with the dust, on a generated survey that reaches z = 0.6.
defaults:
  - /effects: [cosmology, peculiar_velocities]
  - override /survey: lsst

survey:
  sigma_pec: 150
mcmc: # the mass matrix needs a long warm-up to learn the ridge of Ωm and w
  warmup: 400
  draws: 1500
  target_accept: 0.9
