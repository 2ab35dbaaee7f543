# @package _global_
# Draw each SN's peculiar velocity in the simulator, in place of eq. 20's linear error.
priors:
  effects:
    peculiar_velocities:
      _target_: side.effects.PeculiarVelocities
      fiducial: ${simulator.omega_m}
