# @package _global_
# The real CSP data, with each band's zero point marginalised.
defaults:
  - /effects: [calibration]
  - override /survey: csp

training:
  budget: 2.5 # ten globals, without soft labels
  batch_surveys: 128
  batch_supernovae: 12
truncation:
  max_rounds: 4 # the offsets' priors are already about as narrow as a box would be
