# @package _global_
# The default network with layers twice as wide, and twice the simulations.
defaults:
  - default@network
  - _self_

network:
  head: {width: 256, outputs: 64}
training:
  light_curves: 48000
  learning_rate: 0.0007
