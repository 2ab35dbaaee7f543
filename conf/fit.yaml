defaults:
  - common
  - _self_
  - model
  - override survey: snana

population: null # the folder of a finished run, whose posterior and model are used. null takes the model's published population
draws: null # importance samples of each SN at first. null takes 512 to 2048, by the size of the survey
plot: 12 # draw the fits of this many SNe, flagged ones first

hydra:
  help:
    header: |
      side.fit: each SN's own parameters and distance under a known population, with no training.

        python -m side.fit survey.path=my_sn.dat                    under the model's published population
        python -m side.fit survey.path=FOLDER population=RUN        under a run's, with its uncertainty
        python -m side.fit survey.path=FOLDER simulator.model=G26 'effects=[photo_z]'

      Of the priors below, only those that the command sets replace the population's.
