# One Slurm job for each run of a sweep (the slurm extra). A job that is pre-empted or runs out of time is
# requeued, and resumes from its folder: python -m side.train -m hydra/launcher=slurm hydra.launcher.partition=NAME
defaults:
  - submitit_slurm
  - _self_

timeout_min: 120
cpus_per_task: 4
mem_gb: 12
max_num_timeout: 20 # requeues after running out of time
signal_delay_s: 60
