# The data and the model of them. A survey may change the simulator's and the priors' values.
defaults:
  - _self_
  - simulator: default
  - priors: default
  - survey: demo
  - effects: []

blind: null # a phrase of your own, which hides the cosmology behind a secret offset. side.refit run=FOLDER blind=false lifts it

# Options of every survey.
survey:
  sigma_pec: 150 # scatter of peculiar velocities, km/s
  error_floor: 0.01 # errors are raised to at least this, mag. Or by filter, as in {p48g: 0.025}
  exclude: [] # SNe to leave out, as in [2005A,2006X]
  include: null # if given, only these SNe are used
  exclude_bands: [] # bands to leave out, by the file's name for them or by the filter's
  exclude_samples: [] # samples of a joint survey to leave out, as in [des,hst]
  bands: null # if given, only these bands are used
  phase: [-10, 40] # rest-frame days from the peak that are kept
  redshift: null # [low, high] of the cosmological redshifts that are kept
  need_masses: false # leave out SNe whose host mass is unknown
  min_points: 2 # an SN with fewer is left out
  peaks: auto # auto: estimate those missing or clearly wrong; given: never estimate; estimate: always
  overrides: null # a table of snid with any of peak_mjd, z, z_c, z_cmb, z_err, z_spec, photo_z, photo_z_err, vpec, mwebv, host_logmass, host, ra, dec, p_ia, and any fact for effects=[covariates]; or a list of tables
  band_map: auto # auto (by the files' SURVEY), csp, foundation, ps1, des, lsst, ztf, yse, atlas, none, or {label: filter}
  zero_points: bayesn # bayesn (or bd17), paper, or {band: [standard, magnitude]}
  filters: null # more filter curves, in bayesn's filter YAML format
  kcor: null # SNANA's kcor FITS file, which gives the survey's filters and calibration
  wavelengths: null # [low, high] in rest-frame Å. A band that reaches beyond them is left out for that SN
  types: null # if given, only SNe with these SNTYPE are used
  reject_flags: null # PHOTFLAG bits that make a point bad, as in [8,16]. null takes ZTF's and ATLAS's own, and warns of others. 0 keeps every point
  point_snr: null # if given, only points above this signal-to-noise ratio are kept, and the model allows for that. Set it if the files have no fainter ones, as YSE's have none below 4
  vpec: auto # VPEC's sign. auto: by SNANA_VERSION, else standard; standard; old: before SNANA v11_02; off: not applied
  duplicates: auto # for one SN in several files. merge joins their points, and first keeps the first. auto merges across surveys
  photo_z: false # effects=[photo_z] sets it to true, which infers each redshift that has no spectrum. all also hides the spectra of SNe with a host's redshift
  selection: null # which SNe the survey keeps, as in {band: r, limit: 22, width: 0.15}, or inferred, or a list of rules. See docs/selection.md

# Replaces the survey's photometry with a simulation of known truth.
mock:
  _target_: side.mocks.mock.Mock
  enabled: false
  seed: 0 # another seed gives other photometry on the same cadence
  truth: {tau: 0.329, sigma_0: 0.088, mu_R: 3.0, sigma_R: 0.5}
  delta_t: [-5, 5] # a free Δt is drawn within these rest-frame days
