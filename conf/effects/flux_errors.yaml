# @package _global_
# Infer each survey's true flux errors: a scale on the reported ones, and a floor that is added in quadrature.
priors:
  effects:
    flux_errors:
      _target_: side.effects.FluxErrors
      scale: LogNormal(0, 0.5) # or a number, which fixes it
      floor: HalfNormal(0.03) # mag
      offset: null # the scatter [mag] of each light curve's own offset in each band. HalfNormal(0.03) infers it
