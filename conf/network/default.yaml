# One network for the ratio of each SN's locals. The population is integrated afterwards.
defaults: # choosing either selects network=additive, which has these parts
  - summariser: null
  - loss: null
  - _self_

_target_: side.networks.LocalArchitecture
head:
  _target_: side.networks.MLP
  _partial_: true
  width: 128
  depth: 3
  outputs: 48
  skip: true # adds a linear path around the hidden layers
