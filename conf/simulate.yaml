defaults:
  - common
  - model
  - _self_
  - experiment: null

mock:
  enabled: true
  seed: ${seed}

figures: true # also draw how each parameter changes the light curves

hydra:
  help:
    header: |
      side.simulate: write a mock survey as SNANA files, with its true parameters.

        python -m side.simulate survey=csp_mock seed=1 mock.truth.tau=0.5 hydra.run.dir=my_mock
