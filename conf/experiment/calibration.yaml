# @package _global_
# The real CSP data, with each band's zero point marginalised.
defaults:
  - /effects: [calibration]
  - override /survey: csp
