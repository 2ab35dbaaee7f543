defaults:
  - common
  - _self_

run: null # the folder of a finished side.train run. The results are added to it
simulations: 1400 # fresh surveys from the truncation box, for the pulls, ranks and P-P curves
near: null # further ones near the run's own result. null is a third as many, and 0 skips them
calibration: null # further ones that calibrate the confidence regions. null reuses the first, and 0 skips the regions
held_out: 0 # further ones at each of several fixed true values, that check those regions
false_alarm: 0.01 # chance that an exact estimator fails any test

hydra:
  job_logging:
    handlers:
      file:
        delay: true
    root:
      handlers: [console]
  run:
    dir: .
  help:
    header: |
      side.validate: test a trained run's coverage on fresh simulations, and calibrate confidence regions.

        python -m side.validate run=FOLDER
