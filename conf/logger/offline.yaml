# Log to the run's folder, for wandb sync to upload later.
defaults:
  - wandb
  - _self_

mode: offline
