# Several surveys as one. Each has a path and any option of `survey`, whose values here are its defaults.
_target_: side.survey.Joint
name: joint
samples: null # {NAME: {path: FOLDER, kcor: FILE, ...}, ...}
