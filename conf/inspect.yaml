defaults:
  - common
  - _self_
  - model
  - experiment: null

plot: 96 # draw the light curves of this many SNe

hydra:
  help:
    header: |
      side.inspect: show what is read and kept of a survey, and list every problem, before any training.

        python -m side.inspect survey=snana survey.path=FOLDER
