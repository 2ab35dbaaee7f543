defaults:
  - common
  - _self_

clear: false # delete the stored simulations. Runs do not need them
store:
  _target_: side.training.store.Store
  folder: null # null is simulations/ in the user's cache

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
      side.store: show or clear the simulations that runs share.

        python -m side.store clear=true
