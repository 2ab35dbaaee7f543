# Light curves, with Gaussian noise of the survey's reported errors (eq. 11).
_target_: side.simulator.Simulator
model: M20 # M20, T21, W22, G26, the path of a BAYESN.YAML, SALT2, SALT3, or a SALT model's folder
model_errors: true # false takes the colour dispersion and the variance out of a SALT model
dust_law: F99 # of the host's dust: F99, CCM89, O94 (O'Donnell), G23 (Gordon et al.), or {_target_: a class of your own}
milky_way_law: F99
nodes: 10 # wavelengths in each band integral
block: 32 # consecutive training surveys that share their Δt. 1 shares nothing, and is several times slower
hubble: 73.24 # km/s/Mpc
omega_m: 0.28
blind: ${blind}
instrument:
  _target_: side.simulator.Gaussian
