# @package _global_
# pantheon_full with SALT3 and the hosts' dust in the place of BayeSN. SALT3.DOVEKIE was trained on the same calibration.
defaults:
  - pantheon_full
  - _self_

simulator:
  model: SALT3
survey:
  selection:
    - published
    - inferred
    - {stretch: [-3, 3], colour: [-0.3, 0.3]} # Pantheon+'s own cuts on x1 and c
