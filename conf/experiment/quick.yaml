# @package _global_
# A rough run of seconds, to try a set-up before spending time on it. Not for results.
training:
  budget: 0.04
  scouting: 0.5
trainer:
  max_epochs: 6
truncation:
  max_rounds: 3
score_surveys: 32
