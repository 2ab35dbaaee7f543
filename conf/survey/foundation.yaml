# @package _global_
# The 157 Foundation SNe of Thorp et al. (2021) in griz, with their T21 model and the peaks fixed.
survey:
  _target_: side.survey.Published
  name: foundation
  dataset: foundation
  meta: T21_training_set_meta.txt
  band_map: foundation
  peaks: given
simulator:
  model: T21
priors:
  delta_t: 0
