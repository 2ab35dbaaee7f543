defaults:
  - common
  - _self_

run: null # the folder of a run of side.train, side.infer or side.mcmc
reference: null # another. Shifts are in units of its standard deviation
runs: null # or both at once, as [RUN,REFERENCE]

hydra:
  help:
    header: |
      side.compare: two runs side by side, as shifts, ratios of widths and figures.

        python -m side.compare run=TRAINED reference=NUTS
