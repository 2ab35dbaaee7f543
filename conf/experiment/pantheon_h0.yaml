# @package _global_
# H0 from Pantheon+'s nearby light curves and the Cepheid distances of 37 hosts. It marginalises the calibration, the
# SED, the flux errors, each survey's selection, the velocity field, the siblings' common scatter and a mass step.
# These SNe alone do not favour an intrinsic colour.
# priors.effects.ladder.distances=trgb takes the TRGB's distances instead.
defaults:
  - /effects: [cosmology, ladder, siblings, velocity_field, mass_step, calibration, sed, flux_errors, stretch]
  - override /survey: pantheon
  - _self_

survey:
  samples: [foundation, csp, csp2, cfa3, cfa124, loss1, loss2, swift, asassn, lowz]
  calibration: dovekie # G26 was trained with it
  redshift: [0.023, 0.15] # the Hubble flow of Riess et al. (2022). Calibrators are kept below it
  exclude_bands: [CSP-u, UVOT-U, Bessell-U, Bessell-U-B, Bessell-U-G, CFA3S-U-a, CFA41-U-f, CFA41-U-k, CSP-Y, CSP-y]
  selection: # as in pantheon_full
    - published
    - inferred
    - {stretch: [-2.0, 3.0], colour: [-0.15, 0.41], blur: [0.35, 0.04]}
priors:
  effects:
    cosmology:
      omega_m: 0.3 # these SNe are too near to measure it
      w: -1
    calibration:
      covariance: pantheon
    flux_errors:
      offset: HalfNormal(0.03)
