# @package _global_
# A step in brightness between low- and high-mass hosts, with one population of dust.
priors:
  effects:
    mass_step:
      _target_: side.effects.MassStep
      split: 10.0 # log10 of the stellar mass from which a host is high-mass
      step: Uniform(-0.2, 0.2) # mag by which SNe in high-mass hosts are brighter. An unknown mass counts as half-way
