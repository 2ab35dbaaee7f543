# @package _global_
# The real CSP data split by host mass, with Bayes factors between the nested models.
defaults:
  - /effects: [mass_split]
  - override /survey: csp

training:
  budget: 1.3
mcmc: # where a class's σ_R is near zero its μ_R is far better known, and NUTS needs short steps
  warmup: 250
  draws: 1000
  target_accept: 0.93
