# @package _global_
# The older estimator: a regression embedding, and learned log ratios of the globals that add over SNe. Minutes on a CPU.
defaults:
  - /older_training
  - summariser@network.summariser: additive
  - loss@network.loss: contrastive
  - _self_

network:
  _target_: side.networks.Architecture
  embedding:
    _target_: side.networks.RegressionEmbedding
    _partial_: true
  head:
    _target_: side.networks.MLP
    _partial_: true
    width: 128
    depth: 3
    outputs: 48
    skip: true # adds a linear path around the hidden layers
  global_ratio:
    _target_: side.networks.InnerProductRatio
    _partial_: true
    width: 64
    depth: 3
  local_ratio:
    _target_: side.networks.LocalMixture
    _partial_: true
    width: 96
    depth: 3
    components: 2
