# Log to Weights & Biases: online if there is an API key, else offline. metrics.csv is always written.
_target_: side.report.tracking.Tracker
mode: auto # auto, online, offline or disabled
project: side
entity: null
name: null # null names a run by its overrides
group: null # null groups the jobs of a sweep
tags: []
