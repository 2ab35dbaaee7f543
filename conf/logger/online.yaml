# Log to wandb's server. It needs an API key.
defaults:
  - wandb
  - _self_

mode: online
