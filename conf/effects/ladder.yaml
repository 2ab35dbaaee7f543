# @package _global_
# H0, from SNe in hosts of known distance. It needs the cosmology effect, whose M_offset becomes the absolute magnitude.
priors:
  effects:
    ladder:
      _target_: side.effects.Ladder
      distances: cepheids # cepheids, trgb, or a table with the columns snid, host, mu and mu_err
      covariance: null # the hosts' whole covariance [mag²] in place of mu_err: a text matrix, or an .npz of cov and labels
      H0: Uniform(50, 100) # km/s/Mpc
      own_dust: false # true gives the calibrators their own τ, μ_R and σ_R
mock:
  truth: {H0: 70.0}
