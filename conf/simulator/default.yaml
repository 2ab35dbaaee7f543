# BayeSN light curves, with Gaussian noise of the survey's reported errors (eq. 11).
_target_: side.simulator.Simulator
model: M20 # M20, T21, W22, G26, or the path of a BAYESN.YAML
nodes: 10 # wavelengths in each band integral
block: 32 # consecutive training surveys that share their Δt. 1 shares nothing, and is several times slower
hubble: 73.24 # km/s/Mpc
omega_m: 0.28
blind: ${blind}
instrument:
  _target_: side.simulator.Gaussian
