defaults:
  - common
  - _self_
  - model

run: null # the folder of a finished side.train run
nodes: null # their redshifts, as in [0.02,0.1,0.3,0.6]. null puts them 0.05 apart, and further where SNe are few
false_alarm: 0.01 # chance that data which follow the model raise any misfit warning

hydra:
  help:
    header: |
      side.distances: distances at redshift nodes, with no cosmology assumed and everything else marginalised.

        python -m side.distances run=FOLDER

      It writes distances.dataset for Cobaya, the same table for CosmoSIS, and distances.fits in Union3's layout.
      It takes side.refit's options. Whatever the command does not set is the run's own, and not the value below.
