# @package _global_
# The paper's mock analysis: mock photometry on the cadence of CSP DR3's 134 SNe, with σ0 and every Δt inferred.
survey:
  _target_: side.survey.Published
  name: csp_mock
  dataset: csp_dr3
  exact_redshifts: true
  peaks: given
  sigma_pec: 0
  exclude_bands: [u_CSP]
mock:
  enabled: true
