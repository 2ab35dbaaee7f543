defaults:
  - common
  - _self_

run: null # the folder of a run of side.train, side.infer or side.mcmc
reference: null # another. Shifts are in units of its standard deviation
runs: null # or any number at once, as [RUN,OTHER,REFERENCE]. The last is the reference
labels: null # one for each run
parameters: null # the globals to show, as in [omega_m,w]. null shows all that are no nuisances

hydra:
  help:
    header: |
      side.compare: runs side by side, as shifts, ratios of widths and figures.

        python -m side.compare run=TRAINED reference=NUTS
        python -m side.compare 'runs=[A,B,C]' 'labels=[all,no HST,no dust]' 'parameters=[omega_m,tau]'
