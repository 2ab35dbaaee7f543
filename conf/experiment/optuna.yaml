# @package _global_
# Search over networks with Optuna (the optuna extra): python -m side.train -m experiment=optuna
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: minimize
    n_trials: 12
    n_jobs: 1
    sampler:
      seed: ${seed}
    params:
      network.head.width: choice(64, 128, 256)
      training.learning_rate: tag(log, interval(0.001, 0.01))
