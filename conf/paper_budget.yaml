# @package _global_
# The paper's budget and schedule, which the paper_* experiments share. They need a GPU and 35 GB of disk.
training:
  surveys: 256000
  validation: 0.025
  batch_surveys: 128
  steps_per_epoch: null
  schedule: paper
  patience: 100
  scouting: 0.25
trainer:
  max_epochs: 100
store:
  limit_gb: 35
