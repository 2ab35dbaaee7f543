# @package _global_
# A zero-point offset for each band, shared by all SNe. Sibling filters, such as CSP's three V, share one.
priors:
  effects:
    calibration:
      _target_: side.effects.Calibration
      sigma: 0.02 # of each offset's normal prior, mag
      sigmas: {} # other values by offset, as in {H: 0.03}. 0 holds one at zero
      ties: {} # the offset that a band takes, as in {g_DES: g, g_PS1: g}
      covariance: null # an .npz of cov [mag²] and labels, or pantheon for that of survey.calibration. It replaces sigma for the offsets that it has
      floor: 0.0 # an independent error that is added to each offset in the covariance, mag
      shifts: true # each filter may also shift in wavelength, by its published error. A number [Å] is the error of those that have none
