# @package _global_
# The paper's real analysis, with its network and its whole budget, on a GPU.
defaults:
  - /paper_budget
  - override /survey: csp
  - override /network: paper
  - override /trainer: gpu
