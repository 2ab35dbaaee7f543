# @package _global_
# Simulate and train on one CUDA GPU.
defaults:
  - default@trainer
  - _self_

trainer:
  accelerator: cuda
training:
  device: cuda
