defaults:
  - common
  - _self_
  - model

run: null # the folder of a finished run of side.train or side.refit
false_alarm: 0.01 # chance that data which follow the model raise any misfit warning

hydra:
  help:
    header: |
      side.refit: other priors, other effects or a subset of the SNe, from a finished run, without training.

        python -m side.refit run=FOLDER 'priors.mu_R="Normal(3, 0.5)"'
        python -m side.refit run=FOLDER 'effects=[mass_split]'      in place of the run's effects
        python -m side.refit run=FOLDER 'survey.exclude=[2005A,2006X]'
        python -m side.refit run=FOLDER 'survey.exclude_samples=[hst]' 'survey.exclude_bands=[Y_RC]'
        python -m side.refit run=FOLDER survey.selection=off
        python -m side.refit run=FOLDER blind=false                 lift the run's blinding

      Whatever the command does not set is the run's own, and not the value below.
