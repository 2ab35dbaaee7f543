run: tests/stored/format-1-ratio
seed: 0
false_alarm: 0.01
survey:
  sigma_pec: 0
  error_floor: 0.01
  exclude: []
  include: null
  exclude_bands: []
  bands:
  - B_CSP
  - V_CSP
  - i_CSP
  - H_RC
  phase:
  - -10
  - 40
  redshift: null
  need_masses: false
  min_points: 2
  peaks: given
  overrides: null
  band_map: auto
  zero_points: bayesn
  filters: null
  kcor: null
  wavelengths: null
  types: null
  reject_flags: null
  vpec: auto
  duplicates: auto
  selection: null
  _target_: side.survey.Generated
  name: demo
  size: 6
  z_range:
  - 0.01
  - 0.08
  z_power: 0
  first_phase:
  - -10
  - 0
  cadence_seed: 0
  visits:
    B_CSP:
    - 22.5
    - 3
    V_CSP:
    - 22.2
    - 3
    r_CSP:
    - 22.3
    - 3
    i_CSP:
    - 21.9
    - 3
    Y_RC:
    - 20.7
    - 5
    J_RC1:
    - 20.2
    - 6
    H_RC:
    - 19.6
    - 7
simulator:
  _target_: side.simulator.Simulator
  model: M20
  nodes: 10
  block: 32
  hubble: 73.24
  omega_m: 0.28
  instrument:
    _target_: side.simulator.Gaussian
priors:
  _target_: side.priors.Priors
  tau: HalfCauchy(1)
  sigma_0: 0.1
  mu_R: Uniform(1.2, 5)
  sigma_R: HalfNormal(2)
  theta1: Normal(0, 1)
  delta_M: hierarchical
  A_V: hierarchical
  R_V: hierarchical
  delta_t: Uniform(-7.5,7.5)
  bounds:
    tau: null
    sigma_0: null
    mu_R: null
    sigma_R: null
    theta1: null
    delta_M: null
    A_V: null
    R_V: null
    delta_t: null
  effects: {}
