# Lightning on the CPU. Add its other arguments with +trainer.NAME=VALUE.
_target_: pytorch_lightning.Trainer
_partial_: true
accelerator: cpu
devices: 1
max_epochs: 12
gradient_clip_val: null
