# @package _global_
# Correlated peculiar velocities from linear theory, on top of survey.sigma_pec. It needs each SN's ra and dec.
priors:
  effects:
    velocity_field:
      _target_: side.effects.VelocityField
      fsigma8: 0.43 # today's, as Planck has it. A prior such as Uniform(0, 1.5) infers it
      modes: 200 # the most that are kept. What they leave joins each SN's own error
