# @package _global_
# The default network with layers twice as wide.
defaults:
  - default@network
  - _self_

network:
  head: {width: 256, outputs: 64}
  global_ratio: {width: 128}
  local_ratio: {width: 192}
training:
  learning_rate: 0.005
