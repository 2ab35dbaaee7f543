defaults:
  - common
  - model
  - _self_
  - experiment: null

surveys: null # how many simulated surveys are averaged. null takes about 6,000 light curves in all

mock:
  enabled: true
  seed: ${seed}

hydra:
  help:
    header: |
      side.forecast: the expected errors of a planned survey, from the curvature on simulations of it.

        python -m side.forecast survey=lsst survey.size=2000 'effects=[cosmology]'
        python -m side.forecast survey=csp mock.truth.tau=0.5      on a real cadence, with another truth
