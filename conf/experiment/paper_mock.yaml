# @package _global_
# The paper's mock analysis, with its network and its whole budget, on a GPU.
defaults:
  - /paper_budget
  - override /survey: csp_mock
  - override /network: paper
  - override /trainer: gpu
