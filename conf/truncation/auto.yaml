# Find the box of the globals and each SN's region, round by round, until they stop shrinking.
_target_: side.training.truncation.Truncation
threshold: 0.0001 # each parameter's posterior mass that falls outside its range
margin: 0.15 # added on each side of that range, as a share of its width
converged: 0.6 # the box has stopped shrinking when it would keep this share of its prior mass
max_rounds: 7 # the final round included
delta_t_sigmas: 5 # network=additive and paper cut each SN's Δt to this many deviations. null leaves it whole
bounds: # [low, high] holds a parameter to these bounds in every round, and in the posterior
  {tau: null, sigma_0: null, mu_R: null, sigma_R: null, delta_t: null}
