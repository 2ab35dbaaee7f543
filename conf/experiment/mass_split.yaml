# @package _global_
# The real CSP data split by host mass, with Bayes factors between the nested models.
defaults:
  - /effects: [mass_split]
  - override /survey: csp

training:
  budget: 1.3
