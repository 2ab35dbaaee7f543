# @package _global_
# Mock photometry on a generated cadence like that of LSST's deep fields. survey.size sets the number of SNe.
survey:
  _target_: side.survey.Generated
  name: lsst
  size: 300
  z_range: [0.03, 0.6]
  z_power: 0.5
  first_phase: [-10, -6]
  cadence_seed: 0
  spectroscopic: 1.0 # the share that have spectra, which are the nearest. The others need effects=[photo_z]
  host_scatter: 0.03 # the error of their hosts' redshifts, over 1 + z
  visits: # [5σ depth in mag, mean days between visits]
    g_LSST: [26.0, 6]
    r_LSST: [26.0, 5]
    i_LSST: [25.6, 5]
    z_LSST: [25.2, 6]
    y_LSST: [24.3, 8]
  peaks: given
  sigma_pec: 0
simulator:
  model: W22
mock:
  enabled: true
priors:
  delta_t: 0
