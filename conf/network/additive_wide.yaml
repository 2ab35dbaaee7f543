# @package _global_
# network=additive with layers twice as wide.
defaults:
  - additive
  - _self_

network:
  head: {width: 256, outputs: 64}
  global_ratio: {width: 128}
  local_ratio: {width: 192}
training:
  learning_rate: 0.005
