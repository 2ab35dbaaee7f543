# @package _global_
# A second population of normal Ia. It brings effects=[stretch], which describes the first. Each SN gets its p_second.
# The two also differ in theta1_width, offset, tau, mu_R and any colour_mean. Add such a key to change its prior, or to
# free another parameter that effects=[covariates] takes. null keeps one value for both.
priors:
  effects:
    stretch:
      _target_: side.effects.Stretch
      mean: Uniform(-2, 2)
      width: Uniform(0.2, 2.5)
    two_populations:
      _target_: side.effects.TwoPopulations
      share: Uniform(0, 1) # of the second, before any selection
      share_with: [] # facts on which its log odds depend, such as [z]
      theta1_mean: Uniform(0, 4) # the second's less the first's. Its one sign keeps the two from swapping
mock:
  truth: {theta1_mean: -0.5, theta1_width: 0.6, second_share: 0.3, second_theta1_mean: 2.0, second_theta1_width: 0.0, second_offset: 0.08, second_tau: -0.4, second_mu_R: 0.0}
