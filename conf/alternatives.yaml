defaults:
  - common
  - _self_

run: null # the folder of a finished run of side.train or side.refit
alternatives: null # a YAML file of labels, each with a list of KEY=VALUE options. null takes the usual ones
others: {} # finished runs to show too, by label, as in +others.SALT3=FOLDER
samples: true # also show the result without each sample of a joint survey
parameters: null # the globals to show, as in [omega_m,w]. null shows the cosmology, the dust and the scatter

hydra:
  help:
    header: |
      side.alternatives: one figure of how a run's results move under other choices, beside what chance would give.

        python -m side.alternatives run=FOLDER
        python -m side.alternatives run=FOLDER alternatives=mine.yaml 'parameters=[omega_m]'

      The usual ones are each other calibration, rest wavelengths cut at 3500 and at 7000 Å, and the SED or the filters held.
