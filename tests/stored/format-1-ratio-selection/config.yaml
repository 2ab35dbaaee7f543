seed: 0
training:
  _target_: side.training.schedule.Schedule
  budget: 0.3
  light_curves: 24000
  surveys: 200
  validation: 0.1
  batch_surveys: 4
  batch_supernovae: 32
  steps_per_epoch: 20
  learning_rate: 0.001
  optimiser: adam
  schedule: cosine
  patience: 6
  scouting: 0.5
  device: cpu
store:
  _target_: side.training.store.Store
  folder: null
  limit_gb: 0
false_alarm: 0.01
score_surveys: 2
trainer:
  _target_: pytorch_lightning.Trainer
  _partial_: true
  accelerator: cpu
  devices: 1
  max_epochs: 3
  gradient_clip_val: null
network:
  _target_: side.networks.LocalArchitecture
  head:
    _target_: side.networks.MLP
    _partial_: true
    width: 16
    depth: 3
    outputs: 8
    skip: true
truncation:
  _target_: side.training.truncation.Truncation
  threshold: 0.0001
  margin: 0.15
  converged: 0.6
  max_rounds: 2
  delta_t_sigmas: 5
  bounds:
    tau: null
    sigma_0: null
    mu_R: null
    sigma_R: null
    delta_t: null
logger:
  _target_: side.report.tracking.Tracker
  mode: disabled
  project: side
  entity: null
  name: null
  group: null
  tags: []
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
  selection:
    band: B
    limit: Normal(18.5,0.1)
    width: 0.2
  _target_: side.survey.Generated
  name: demo
  size: 12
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
mock:
  _target_: side.simulator.mock.Mock
  enabled: true
  seed: 0
  truth:
    tau: 0.329
    sigma_0: 0.088
    mu_R: 3.0
    sigma_R: 0.5
    contamination: 0.2
  delta_t:
  - -5
  - 5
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
  sigma_0: HalfCauchy(0.1)
  mu_R: Uniform(1.2, 5)
  sigma_R: HalfNormal(2)
  theta1: Normal(0, 1)
  delta_M: hierarchical
  A_V: hierarchical
  R_V: hierarchical
  delta_t: 0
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
  effects:
    contaminants:
      _target_: side.effects.Contaminants
      fraction: Uniform(0, 1)
      templates: []
      broad: 0.3
      probability: null
