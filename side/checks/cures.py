"""Warnings of the faults that belong to a model or a survey as a whole, which name their cures."""

from side.checks.bounds import prior_dominated
from side.effects import Calibration, FluxErrors, Sed
from side.effects.cosmology import COSMOLOGICAL
from side.inference.posterior import Posterior
from side.priors import Population

_CURES = {"flux_errors": FluxErrors, "sed": Sed, "calibration": Calibration}
_PRESSING = 0.62
"""A posterior presses on a bound if its median is nearer than this share of its central 68 %. A normal that is cut at
its peak has 0.56, and an exponential has 0.42."""


def _pressed_ends(population: Population, posterior: Posterior, name: str) -> list[float]:
    """The ends of a global's prior against which its posterior is piled."""
    first, median, last = posterior.quantile(name, [0.16, 0.5, 0.84])
    return [end for end in population.limits(name, whole=True) if abs(median - end) < _PRESSING * (last - first)]


def pressed_bounds(population: Population, posterior: Posterior) -> list[str]:
    """A phrase for each global that is piled against an end of its prior. A lower end of zero is physical, and is
    not."""
    vague = prior_dominated(population, posterior)
    return [
        f"{name} presses on its prior's bound of {end:g}"
        for name in population.globals
        if name not in vague
        for end in filter(None, _pressed_ends(population, posterior, name))
    ]


def cosmology_warnings(population: Population, posterior: Posterior) -> list[str]:
    """Say so if the survey measures none of the free globals of the expansion."""
    free, vague = [name for name in COSMOLOGICAL if name in population.globals], prior_dominated(population, posterior)
    faults = [
        f"{name} is hardly narrower than its prior" if name in vague else f"{name} is piled against an end of its prior"
        for name in free
        if name in vague or _pressed_ends(population, posterior, name)
    ]
    warning = (
        f"This survey cannot constrain the cosmology: {', and '.join(faults)}. Do not quote that as a measurement. It"
        " needs SNe over a wider range of redshift, or effects=[bao]. For the dust or H0 alone, fix the cosmology in"
        " priors.effects.cosmology."
    )
    return [warning] if free and len(faults) == len(free) else []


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
