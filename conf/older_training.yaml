# @package _global_
# The budget and the further options of the estimators that learn the globals' ratio: network=additive and paper.
training:
  _target_: side.legacy.learner.Training
  light_curves: 5000000
  validation: 0.05
  batch_surveys: 64
  batch_supernovae: 24 # only an additive network can take fewer than all
  steps_per_epoch: 600
  learning_rate: 0.008
  optimiser: muon
  focus: 0.5 # share of each SN's simulations with A_V near its own, reweighted to the prior
  large_survey: 150 # beyond this many SNe, learning_rate and focus are scaled down. null keeps them
  correction: 2048 # whole surveys on which an additive network's summed error is corrected. 0 skips that
  soft_labels: true # label examples by the prior's density of their locals, which removes most of the loss's noise
score_surveys: 512
