# @package _global_
# Flat wCDM or w0waCDM, and a brightness offset. A magnitude-limited survey also needs survey.selection.
priors:
  effects:
    cosmology:
      _target_: side.effects.Cosmology
      omega_m: Uniform(0, 1)
      w: Uniform(-2, 0)
      w0: null # with wa, it takes the place of w: w(a) = w0 + wa (1 - a)
      wa: null
      M_offset: Uniform(-0.5, 0.5) # mag. It also stands for H0
      fiducial: ${simulator.omega_m}
mock:
  truth: {omega_m: 0.32, w: -0.9, w0: -0.8, wa: -0.7, M_offset: 0.05}
