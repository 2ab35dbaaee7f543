# No wandb: metrics.csv alone.
defaults:
  - wandb
  - _self_

mode: disabled
