# @package _global_
# Any parameter of the population as a function of any facts of the SNe. Add a list of facts for each, as in
#   '+priors.effects.covariates.offset=[age]'  '+priors.effects.covariates.tau=[{fact:host_logmass,step:10}]'
# The parameters are offset, sigma_0, tau, mu_R, sigma_R, theta1_mean, theta1_width, and those of colour, gamma_dust and
# SALT. A fact's options are step (a value, or median), categories, error, pivot and prior.
priors:
  effects:
    covariates:
      _target_: side.effects.Covariates
