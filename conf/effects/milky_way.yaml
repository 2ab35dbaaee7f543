# @package _global_
# An independent error in each SN's Milky Way reddening.
priors:
  effects:
    milky_way:
      _target_: side.effects.MilkyWay
      fraction: 0.16 # standard deviation, as a share of MWEBV
