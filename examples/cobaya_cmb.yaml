# side's supernova distances with DESI DR2 and the CMB, in flat w0waCDM. Run it from the folder that side.distances wrote:
#
#   pip install "side[cobaya]"
#   cobaya-install PATH/cobaya_cmb.yaml -p packages    # CAMB, and Planck's and DESI's data
#   cobaya-run PATH/cobaya_cmb.yaml -p packages
#
# side's tests check its names against Cobaya. The chain itself takes days of CPU time, and has not been run.
likelihood:
  side.cosmology.cobaya.Distances:
    dataset_file: distances.dataset
  bao.desi_dr2:
  planck_2018_lowl.TT:
  planck_2018_lowl.EE:
  planck_2018_highl_plik.TTTEEE_lite_native:
theory:
  camb:
    extra_args: {dark_energy_model: ppf, num_massive_neutrinos: 1}
params:
  w: {prior: {min: -3, max: 1}, ref: -0.85, proposal: 0.03}
  wa: {prior: {min: -3, max: 2}, ref: -0.6, proposal: 0.1}
  H0: {prior: {min: 50, max: 90}, ref: 67.5, proposal: 0.4}
  ombh2: {prior: {min: 0.01, max: 0.04}, ref: 0.0224, proposal: 0.0001}
  omch2: {prior: {min: 0.05, max: 0.2}, ref: 0.12, proposal: 0.0005}
  As: {prior: {min: 1.0e-9, max: 4.0e-9}, ref: 2.1e-9, proposal: 1.0e-11}
  ns: {prior: {min: 0.8, max: 1.2}, ref: 0.965, proposal: 0.002}
  tau: {prior: {min: 0.01, max: 0.2}, ref: 0.055, proposal: 0.003}
  mnu: 0.06
  omegam:
prior:
  early_matter_domination: "lambda w, wa: 0 if w + wa < 0 else -np.inf"
sampler:
  mcmc: {Rminus1_stop: 0.02}
output: chains/side_desi_planck
