# Table 1. A number fixes a parameter. Text gives it a distribution: 'priors.tau="Uniform(0.1, 1)"'.
_target_: side.priors.Priors
tau: HalfCauchy(1) # mean A_V, mag
sigma_0: HalfCauchy(0.1) # grey scatter, mag
mu_R: Uniform(1.2, 5)
sigma_R: HalfNormal(2)
theta1: Normal(0, 1)
delta_M: hierarchical # N(0, σ0² + σ_μ²)
A_V: hierarchical # exponential with mean τ
R_V: hierarchical # N(μ_R, σ_R²) above 1.2
delta_t: Uniform(-7.5, 7.5) # rest-frame days
bounds: # [low, high] cuts a prior, as part of the model
  {tau: null, sigma_0: null, mu_R: null, sigma_R: null, theta1: null, delta_M: null, A_V: null, R_V: null, delta_t: null}
