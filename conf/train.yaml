defaults:
  - common
  - _self_
  - trainer: default
  - network: default
  - truncation: auto
  - logger: wandb
  - model
  - experiment: null

resume: ??? # optional: the folder of an interrupted run, to continue it

training:
  _target_: side.training.schedule.Schedule
  budget: 1.0 # multiplies both the simulations and the steps, and so the run's time
  light_curves: 24000 # simulated for the final round: surveys × SNe. A large survey gets 32 an SN, up to a million
  surveys: null # if given, this many surveys instead
  validation: 0.1 # further simulations that are held out, as a share of those
  batch_surveys: 32 # a batch has batch_surveys × batch_supernovae light curves
  batch_supernovae: 32
  steps_per_epoch: null # null makes an epoch one pass over the simulations
  learning_rate: 0.001
  optimiser: adam # adam, or muon
  schedule: cosine # cosine, or paper: divided by 1.5 every 10 epochs
  patience: 6 # stop after this many epochs without a better validation loss
  scouting: 0.12 # share of the budget that each round before the final one gets
  least_gain: 0.25 # the final round is halved if scouting gains fewer nats on the plain normal, summed over the SNe. 0 never halves it
  mean_score: 1.0 # the most light curves that measure the estimator's own bias, as a multiple of the final round's. 0 leaves the bias in
  device: cpu # where network=additive and paper simulate. The default estimator always does so on the CPU

store:
  _target_: side.training.store.Store
  folder: null # null is simulations/ in the user's cache
  limit_gb: 5 # the least recently used simulations go beyond this. 0 stores none

false_alarm: 0.01 # chance that data which follow the model raise any misfit warning
score_surveys: null # fresh simulations that measure the objective of a sweep. null takes what a few seconds allow

hydra:
  run:
    dir: ${oc.select:resume,outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-train}
  callbacks:
    sweep:
      _target_: side.commands.sweep.SweepFolder
  help:
    header: |
      side.train: posteriors of a supernova survey, by truncated neural ratio estimation.

        python -m side.train                                  a mock survey that needs no data
        python -m side.train network=wide survey=csp          the 86 real CSP supernovae
        python -m side.train survey=snana survey.path=FOLDER  your own light curves
        python -m side.train -m network=default,wide          a sweep
        python -m side.train resume=FOLDER                    continue an interrupted run
