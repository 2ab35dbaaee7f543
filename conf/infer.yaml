defaults:
  - common
  - _self_
  - model
  - override survey: snana

run: null # the folder of a finished side.train run
false_alarm: 0.01 # chance that data which follow the model raise any misfit warning

hydra:
  help:
    header: |
      side.infer: apply a trained run to other photometry on the same cadence, without training.

        python -m side.infer run=FOLDER survey.path=PATH   light curves in files, read with the run's cuts
        python -m side.infer run=FOLDER mock.seed=1        a new mock on the run's cadence

      The simulator and the priors are the run's own.
