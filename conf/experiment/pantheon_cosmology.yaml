# @package _global_
# Ωm from survey=pantheon in flat ΛCDM, with selection, calibration, the SED, the flux errors, lensing,
# a mass step, and a stretch and dust that drift with redshift.
# 'priors.effects.cosmology.w=Uniform(-2,0)' frees w.
defaults:
  - /effects: [cosmology, mass_step, calibration, lensing, sed, flux_errors, stretch, drift]
  - override /survey: pantheon
  - _self_

survey:
  calibration: dovekie # G26 was trained with it
  selection: published
priors:
  effects:
    cosmology:
      w: -1
    calibration:
      covariance: pantheon
