# @package _global_
# Separate τ, μ_R and σ_R for low- and high-mass hosts, and a step in brightness between them.
priors:
  effects:
    mass_split:
      _target_: side.effects.MassSplit
      split: 10.0 # log10 of the stellar mass from which a host is high-mass
      step: Uniform(-0.2, 0.2) # mag by which SNe in high-mass hosts are brighter
survey:
  need_masses: true
mock:
  truth: {tau_low: 0.25, mu_R_low: 3.2, sigma_R_low: 0.5, tau_high: 0.4, mu_R_high: 2.5, sigma_R_high: 0.4, mass_step: 0.06}
