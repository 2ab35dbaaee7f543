# @package _global_
# Pantheon+'s Foundation, DES3YR and PS1MD light curves in griz, each with its own calibration, and the G26 model.
survey:
  _target_: side.survey.Pantheon
  name: pantheon
  samples: [foundation, des, ps1md]
  add: [] # any of snls, csp, csp2, cfa3, cfa124, loss1, loss2, swift, asassn, lowz, hst, sdss; or all
  calibration: fragilistic # the release's own, or dovekie, with which G26 was trained
  redshift: [0.015, 3]
  sigma_pec: 250
  peaks: given
  reject_flags: 0 # the release has already left out the bad points
simulator:
  model: G26
priors:
  delta_t: Normal(0, 1.5) # about the release's fitted peaks
