defaults:
  - common
  - _self_

run: null # the folder of a finished side.train run. The results are added to it
simulations: 4000 # fresh surveys for the P-P curves
calibration: 48000 # further ones that calibrate the confidence regions. 0 skips that
held_out: 3000 # further ones at each of several fixed true values, that check those regions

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
