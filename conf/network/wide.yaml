# The default network with layers twice as wide.
defaults:
  - default
  - _self_

head: {width: 256, outputs: 64}
global_ratio: {width: 128}
local_ratio: {width: 192}
