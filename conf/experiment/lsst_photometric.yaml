# @package _global_
# Ωm from a selected, impure mock of 2,000 objects, of which only the nearby tenth has spectra.
defaults:
  - /effects: [cosmology, contaminants, photo_z]
  - override /survey: lsst
  - _self_

survey:
  size: 2000
  sigma_pec: 150
  spectroscopic: 0.1
  selection: {band: i, limit: 23.0, width: 0.2, peak: true}
simulator:
  model: G26 # the others were not trained on the ultraviolet, which the distant SNe show in g
priors:
  delta_t: Normal(0, 1.5)
  effects:
    cosmology:
      w: -1
    contaminants:
      templates: [] # so that it needs no download. [core_collapse] adds those SNe
trainer:
  max_epochs: 36 # light curves that reach the rest-frame ultraviolet are far from linear, which takes longer to learn
mock:
  truth: {contamination_slope: 0.0}
