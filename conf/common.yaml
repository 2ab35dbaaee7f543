# What every command shares.
seed: 0 # every random choice but a mock's photometry follows from it
trust: false # build whatever a stored run's config.yaml names. Otherwise only side's classes and your own

hydra:
  callbacks:
    folder:
      _target_: side.commands.folders.NewFolder
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-${hydra.job.name}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-sweep
    subdir: ${hydra.job.num}
  output_subdir: null # commands write config.yaml themselves, once they know that the folder is theirs
  job_logging:
    formatters:
      plain:
        format: "%(message)s"
    handlers:
      console:
        formatter: plain
      file:
        encoding: utf-8
  help:
    template: |
      ${hydra.help.header}
      Choose from a group with GROUP=OPTION:

      $APP_CONFIG_GROUPS
      Change any value with KEY=VALUE. The values now are:

      $CONFIG
      The files in conf/ explain each key. --hydra-help lists Hydra's own flags, such as -m for sweeps.
