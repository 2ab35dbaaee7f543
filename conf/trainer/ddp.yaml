# Several processes of one machine, each on its own batches. For GPUs add trainer.accelerator=cuda.
defaults:
  - default
  - _self_

devices: 2
strategy: ddp_spawn
