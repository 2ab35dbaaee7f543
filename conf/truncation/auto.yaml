# Start from the whole priors, and cut them round by round until the box stops shrinking.
_target_: side.training.truncation.Truncation
threshold: 0.0001 # each global's posterior mass that falls outside its range
margin: 0.15 # added on each side of that range, as a share of its width
converged: 0.6 # the box has stopped shrinking when it would keep this share of its prior mass
max_rounds: 7 # the final round included
delta_t_sigmas: 5 # each SN's Δt is cut to this many deviations around its estimate. null leaves it whole
bounds: # [low, high] holds a parameter to these bounds in every round
  {tau: null, sigma_0: null, mu_R: null, sigma_R: null, delta_t: null}
