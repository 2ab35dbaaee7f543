# @package _global_
# Ωm from every Pantheon+ light curve that side has, in flat ΛCDM. It marginalises the calibration, the SED, the flux
# errors, each light curve's own offsets, each survey's selection, dust and stretch, their drift with redshift,
# lensing, a mass step, and an intrinsic colour, which the evidence in docs/results.md favours.
defaults:
  - /effects: [cosmology, mass_step, calibration, lensing, sed, flux_errors, stretch, drift, survey_populations, colour]
  - override /survey: pantheon
  - _self_

survey:
  add: all
  calibration: dovekie # G26 was trained with it
  # Neither calibration covers the observer's U or Y. docs/results.md shows what they would do.
  exclude_bands: [CSP-u, UVOT-U, Bessell-U, Bessell-U-B, Bessell-U-G, CFA3S-U-a, CFA41-U-f, CFA41-U-k, CSP-Y, CSP-y]
  selection:
    - published
    - inferred # a magnitude limit for each sample that has no published efficiency
    # Pantheon+'s |x1| < 3 and |c| < 0.3 in G26's fitted values, as python -m benchmarks.cosmology surveys measures them.
    - {stretch: [-2.0, 3.0], colour: [-0.15, 0.41], blur: [0.35, 0.04]}
priors:
  effects:
    cosmology:
      w: -1
    calibration:
      covariance: pantheon
    flux_errors:
      offset: HalfNormal(0.03)
