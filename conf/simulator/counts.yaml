# Poisson counts of photoelectrons (eq. 9-10). The values serve points whose files give none of their own.
defaults:
  - default
  - _self_

instrument:
  _target_: side.simulator.Counts
  zero_point: 31.0 # the magnitude that gives one ADU
  zero_point_error: 0.005 # mag, independent between pointings
  gain: 1.0 # electrons per ADU
  background: null # electrons under the source. null takes them from each point's reported error
