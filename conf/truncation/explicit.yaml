# One round, within the bounds that you give: truncation=explicit truncation.bounds.tau=[0.2,0.7]
defaults:
  - auto
  - _self_

max_rounds: 1
