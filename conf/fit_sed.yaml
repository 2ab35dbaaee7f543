defaults:
  - common
  - _self_
  - model
  - experiment: null

fit:
  _target_: side.sed.trainer.Trainer
  held_out: 0.2 # the share of the SNe that a first fit leaves out, to score it. The model that is written uses all. 0 gives no score
  w1_sigma: 0.03 # the prior deviation of each knot of W1, mag. That of W0 is priors.effects.sed.sigma, with effects=[sed]
  prior_supernovae: 30 # the published covariance of ε counts as much as this many SNe
  passes: 3 # times that the light curves are linearised

false_alarm: 0.01 # unused here, and accepted so that side.train's command line works

hydra:
  help:
    header: |
      side.fit_sed: train a BayeSN model (W0, W1 and ε's covariance) on your light curves, starting from simulator.model.

        python -m side.fit_sed survey=snana survey.path=FOLDER simulator.model=G26 'effects=[flux_errors]'
        python -m side.fit_sed experiment=pantheon_cosmology

      It takes side.train's command line, and writes BAYESN.YAML.
