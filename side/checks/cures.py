"""One warning for the faults that belong to the model as a whole, which names the effects that can cure them."""

import math

from side.checks.bounds import prior_dominated
from side.effects import Calibration, FluxErrors, Sed
from side.inference.posterior import Posterior
from side.priors import Population

_CURES = {"flux_errors": FluxErrors, "sed": Sed, "calibration": Calibration}
_PRESSING = 0.62
"""A posterior presses on a bound if its median is nearer than this share of its central 68 %. A normal that is cut at
its peak has 0.56, and an exponential has 0.42."""


def pressed_bounds(population: Population, posterior: Posterior) -> list[str]:
    """A phrase for each global that is piled against an end of its prior. A lower end of zero is physical, and is
    not."""
    found, vague = [], prior_dominated(population, posterior)
    for name in (name for name in population.globals if name not in vague):
        first, median, last = posterior.quantile(name, [0.16, 0.5, 0.84])
        for end in population.limits(name, whole=True):
            if end and math.isfinite(end) and abs(median - end) < _PRESSING * (last - first):
                found.append(f"{name} presses on its prior's bound of {end:g}")
    return found


def model_warnings(population: Population, posterior: Posterior, symptoms: list[str]) -> list[str]:
    """The warning, if there are any of these symptoms of a misfit, or a global presses on a bound."""
    pressed = pressed_bounds(population, posterior)
    if not (symptoms or pressed):
        return []
    lacking = [name for name, kind in _CURES.items() if not any(isinstance(each, kind) for each in population.effects)]
    cure = f"Add {', '.join(lacking)} to effects=[...], so that the errors and colours are not taken at their word."
    if not lacking:
        cure = "flux_errors, sed and calibration are all in use, so try a model of your own from side.fit_sed."
    opening = "The light curves miss the model" if symptoms else "The model may not fit"
    return [
        f"{opening}: {'; '.join(symptoms + pressed)}. {cure}"
        + " If that value is real, widen the prior." * bool(pressed)
    ]
