"""Warnings that a bound, or too few draws, may have distorted a posterior."""

import numpy as np
import torch

from side.effects.photo_z import photo_z_of
from side.errors import listing
from side.inference.interface import RatioEstimator
from side.inference.posterior import Posterior
from side.integrals.normal import as_normal
from side.priors import Population
from side.training.diagnostics import Diagnostics
from side.training.truncation import pressing

_LITTLE_GAIN = 0.5**0.5
"""At this ratio of widths, normal data and a normal prior weigh the same."""
_STRAINED = 5.0
"""Deviations of a prior. Chance reaches this less than once in a thousand runs with a thousand nuisances."""
_DATED = 1.0
"""Days. A wider posterior of Δt leans on a bound only because the light curve says little."""


def result_warnings(
    estimator: RatioEstimator, diagnostics: Diagnostics, flux: np.ndarray, posterior: Posterior
) -> list[str]:
    """Every reason to doubt an estimator's posterior of these data, but for the model's misfit."""
    found = edge_warnings(estimator.population, posterior) + estimator.range_warnings(flux, posterior)
    return found + diagnostics.warnings


def prior_dominated(population: Population, posterior: Posterior) -> list[str]:
    """The globals whose central 68 % is hardly narrower than their prior's, measured in the prior's own mass."""
    ends = {name: torch.from_numpy(posterior.quantile(name, [0.16, 0.84])) for name in population.globals}
    return [
        name for name, pair in ends.items() if population.whole[name].cdf(pair.double()).diff() > 0.68 * _LITTLE_GAIN
    ]


def edge_warnings(population: Population, posterior: Posterior) -> list[str]:
    """Every way in which the bounds, or too few effective draws, may have distorted a posterior."""
    edges = [
        f"{name} presses on the {side} edge of its truncation box {list(population.limits(name))}"
        for name, side in pressing(population, posterior)
    ]
    keys = ", ".join(dict.fromkeys(f"truncation.bounds.{name}" for name, _ in pressing(population, posterior)))
    warnings = [
        f"The posterior of {', and that of '.join(edges)}, so it is cut off. Train with wider {keys}, a larger"
        " truncation.margin or more rounds."
    ] * bool(edges)
    warnings += posterior.sampler.warnings() if posterior.sampler else []
    return (
        warnings
        + strain_warnings(population, posterior)
        + timing_warnings(population, posterior)
        + failed_draw_warnings(posterior)
        + unclassified_warnings(posterior)
    )


def strain_warnings(population: Population, posterior: Posterior) -> list[str]:
    """Name the nuisances that the data drag far beyond their normal priors.

    The density of redshifts is exempt, since it falls steeply wherever a sample ends.
    """
    densities = () if (effect := photo_z_of(population)) is None else effect.nuisance_globals
    priors = {name: as_normal(population.whole[name]) for name in population.nuisance_globals if name not in densities}
    means = {name: float(posterior.weights @ posterior.globals[name]) for name in priors}
    sigmas = {k: (means[k] - float(p.mean)) / float(p.variance) ** 0.5 for k, p in priors.items() if p is not None}
    names = [f"{name} ({own:+.1f} σ)" for name, own in sigmas.items() if abs(own) > _STRAINED]
    warning = (
        f"The data pull {listing(names)} far beyond the prior. Some bands do not follow the model, or their calibration"
        " is worse than stated. Leave those bands out, or widen that prior."
    )
    return [warning] if names else []


def failed_draw_warnings(posterior: Posterior) -> list[str]:
    """Name the SNe whose locals or distance could not be drawn."""
    columns = [*posterior.locals.values(), *([] if posterior.distances is None else [posterior.distances])]
    failed = np.any([~np.isfinite(draws).all(0) for draws in columns], 0) if columns else []
    names = [posterior.snids[s] for s in np.flatnonzero(failed)]
    warning = (
        f"No posterior could be drawn for {listing(names, 40)}, so supernovae.csv has nan for them. Their light curves"
        " are far from any SN Ia: check their fluxes, or put them in survey.exclude."
    )
    return [warning] if names else []


def unclassified_warnings(posterior: Posterior) -> list[str]:
    """Name the objects that have no class, since no fit was found for them."""
    names = [] if posterior.p_ia is None else [posterior.snids[s] for s in np.flatnonzero(np.isnan(posterior.p_ia))]
    warning = (
        f"No fit was found for {listing(names, 40)}. That does not show what they are, so their p_ia is nan, and they"
        " are left out of the result. Check their fluxes and errors."
    )
    return [warning] if names else []


def timing_warnings(population: Population, posterior: Posterior) -> list[str]:
    """Name the SNe whose Δt is piled against a bound."""
    if "delta_t" not in posterior.locals:
        return []
    draws = posterior.locals["delta_t"]
    low, high = population.limits("delta_t") if population.windows is None else population.windows.numpy()
    room = np.minimum(draws.mean(0) - low, high - draws.mean(0)) / draws.std(0).clip(1e-6)
    piled = posterior.normal & (room < 1.6) & (draws.std(0) < _DATED)
    names = [posterior.snids[s] for s in np.flatnonzero(piled)]
    warning = (
        f"Δt is at its bound for {listing(names, 40)}. Their peak dates are probably wrong: give better ones in"
        " survey.overrides, or set survey.peaks=estimate."
    )
    return [warning] if names else []
