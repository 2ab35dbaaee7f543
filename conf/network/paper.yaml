# @package _global_
# Table 2 of Karchev et al. (2024), on a budget for a CPU. experiment=paper_real has the paper's own budget.
defaults:
  - /older_training
  - summariser@network.summariser: concatenated
  - loss@network.loss: binary
  - _self_

network:
  _target_: side.networks.Architecture
  embedding:
    _target_: side.networks.PointEmbedding
    _partial_: true
    outputs: 256
  head:
    _target_: side.networks.MLP
    _partial_: true
    width: 256
    depth: 2
    outputs: 32
    activation: relu
    batch_norm: true
  global_ratio:
    _target_: side.networks.MarginalRatios
    _partial_: true
    width: 256
    alpha: 2 # of the leaky POP transform
  local_ratio:
    _target_: side.networks.LocalClassifier
    _partial_: true
    width: 128
    features: 16

training:
  light_curves: 2000000
  steps_per_epoch: 60
  optimiser: adam
  learning_rate: 0.001
  scouting: 0.5
  large_survey: null
score_surveys: 32
