defaults:
  - common
  - _self_
  - model
  - experiment: null

mcmc:
  _target_: side.nuts.sampler.Sampler
  chains: 2
  draws: 800 # of each chain
  warmup: 150
  processes: null # chains run at once; null is one a core
  target_accept: 0.8 # raise it if there are divergences
  max_tree_depth: 7

false_alarm: 0.01 # chance that data which follow the model raise any misfit warning

hydra:
  help:
    header: |
      side.mcmc: the exact posterior by NUTS, on the model and data that side.train uses.

        python -m side.mcmc survey=csp
