# One round on the whole priors. Less accurate, but valid for any data on the cadence.
defaults:
  - explicit
  - _self_

delta_t_sigmas: null
