# @package _global_
# DESI DR2's baryon acoustic oscillations, with the sound horizon free. It needs the cosmology effect.
priors:
  effects:
    bao:
      _target_: side.effects.Bao
      h_rd: Uniform(80, 120) # Mpc
