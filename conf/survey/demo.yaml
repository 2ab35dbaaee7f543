# @package _global_
# Mock photometry of known truth on a generated cadence like CSP's. It needs no data and no network.
survey:
  _target_: side.survey.Generated
  name: demo
  size: 60
  z_range: [0.01, 0.08]
  z_power: 0 # the density of redshifts goes as z to this power
  first_phase: [-10, 0] # rest-frame days at discovery
  cadence_seed: 0
  visits: # [5σ depth in mag, mean days between visits]
    B_CSP: [22.5, 3]
    V_CSP: [22.2, 3]
    r_CSP: [22.3, 3]
    i_CSP: [21.9, 3]
    Y_RC: [20.7, 5]
    J_RC1: [20.2, 6]
    H_RC: [19.6, 7]
  peaks: given
  sigma_pec: 0
mock:
  enabled: true
training:
  budget: 0.6
priors:
  delta_t: 0
