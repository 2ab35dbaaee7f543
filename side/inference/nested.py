"""Posteriors and Bayes factors of models nested in the trained one.

The joint ratio is the likelihood up to one constant. So a nested model's evidence is the ratio's mean over that model's
own prior. If the prior is cut to a box, that is the mean in the box times the share of the prior which the box holds.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.inference.posterior import Posterior
from side.priors import Population
from side.priors.effect import Restriction
from side.processes import in_processes
from side.sampling.importance import MANY_GLOBALS, weighted_draws
from side.sampling.laplace import laplace
from side.sampling.target import Gaussian, Target, effective_size
from side.seeds import seeded

Embed = Callable[[Tensor], Tensor]

_FEWEST_EFFECTIVE = 30
"""With fewer effective draws the weights would understate the widths, so the proposal itself is the better
posterior."""
_TRIAL_DRAWS, _WORTH_MORE = 384, 12
"""A model with many globals gets all of its draws only if the first so many are worth so many independent ones."""


def restricted(target: Target, population: Population, restriction: Restriction) -> tuple[Target, list[str], Embed]:
    """A nested model's target, the names of its free globals, and the map from their unit coordinates to the full
    ones."""
    priors, (pins, ties) = population.globals, (restriction.pins, restriction.ties)
    free = [name for name in priors if name not in pins and name not in ties]
    offset = torch.tensor(
        [priors[name].cdf(torch.tensor(pins[name])) if name in pins else 0 for name in priors]
    ).double()
    sources = [[ties.get(name, name) == other for name in priors] for other in free]
    spread = torch.tensor(sources).double().view(len(free), len(priors))

    def embed(unit: Tensor) -> Tensor:
        return (offset + unit.double() @ spread).to(unit.dtype)

    def with_slope(unit: Tensor) -> tuple[Tensor, Tensor]:
        assert target.with_slope is not None
        value, slope = target.with_slope(embed(unit))
        return value, slope @ spread.T

    slope = None if target.with_slope is None else with_slope
    whole = target.log_volume
    volume = None if whole is None else lambda unit: whole(embed(unit))
    return Target(lambda unit: target.log_ratio(embed(unit)), 1, len(free), slope, log_volume=volume), free, embed


def _evidence(
    whole: Target, population: Population, restriction: Restriction, count: int, normal: Gaussian | None
) -> dict[str, Any]:
    """A nested model's ln evidence, the sampling error of that, and a summary of its posterior.

    Args:
        normal: The full model's Laplace approximation, if its ratio has a gradient.
    """
    target, free, embed = restricted(whole, population, restriction)
    if not free:
        return {
            "ln_evidence": float(target.log_ratio(torch.empty(1, 1, 0))),
            "error": 0.0,
            "globals": {},
            "rough": False,
        }
    many = target.size > MANY_GLOBALS
    if normal is not None and len(free) < whole.size:
        own = [list(population.globals).index(name) for name in free]
        precision = (normal.factor @ normal.factor.mT).inverse()[:, own][..., own]
        normal = laplace(target, Gaussian(normal.mean[..., own], torch.linalg.cholesky(precision.inverse())), near=many)
    draws = weighted_draws(target, min(count, _TRIAL_DRAWS), normal, adapt=False) if many and normal else None
    if draws is None or float(effective_size(draws.weight)) > _WORTH_MORE:
        draws = weighted_draws(target, count, normal)
    count = draws.weight.shape[1]
    values, effective = population.from_unit(embed(draws.unit)[0]), float(effective_size(draws.weight))
    rough = target.with_slope is not None and effective < _FEWEST_EFFECTIVE
    weights = np.full(count, 1 / count) if rough else draws.weight[0].double().numpy()
    return {
        "rough": rough,
        "ln_evidence": float(draws.log_mean) + sum(math.log(population.share(name)) for name in free),
        "error": math.sqrt(max(1 / effective - 1 / count, 0)),
        "globals": Posterior({name: values[name].numpy() for name in free}, weights, []).summary(),
    }


def nested_models(
    target: Target, population: Population, draws: int = 16384, start: Gaussian | None = None
) -> dict[str, dict[str, Any]]:
    """For each restriction that lies in the box: ln(its evidence / the full model's), the error, and its posterior.

    Args:
        target: The full model's posterior for one survey.
        start: An approximation to that posterior, if one is known.
    """
    box = population.box
    inside = {
        label: restriction
        for label, restriction in population.restrictions.items()
        if all(box[name][0] <= value <= box[name][1] for name, value in restriction.pins.items())
        and all(box[name] == box[other] for name, other in restriction.ties.items())
    }
    if not inside:
        return {}
    normal = None if target.with_slope is None else laplace(target, start, near=start is not None)
    restrictions, seed = [Restriction(), *inside.values()], int(torch.randint(2**31, ()))

    def one(place: int) -> dict[str, Any]:
        with seeded(seed, place):
            return _evidence(target, population, restrictions[place], draws, normal)

    full, *others = in_processes(one, range(len(restrictions)), "Simpler models")
    found = dict(zip(inside, others, strict=True))
    return {
        label: {
            "ln_bayes_factor": model["ln_evidence"] - full["ln_evidence"],
            "error": math.hypot(model["error"], full["error"]),
            "globals": model["globals"],
            "sampling_error_only": True,
            "normal_approximation": model["rough"],
        }
        for label, model in found.items()
    }


def with_network_error(rounds: list[dict[str, dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    """The last round's models. Each error gains the difference from the round before, an independent network."""
    earlier = rounds[-2] if len(rounds) > 1 else {}
    models = {}
    for label, model in rounds[-1].items():
        change = model["ln_bayes_factor"] - earlier[label]["ln_bayes_factor"] if label in earlier else None
        models[label] = model | {
            "error": math.hypot(model["error"], change or 0),
            "sampling_error_only": change is None,
        }
    return models


def sensitivity(posterior: Posterior, offsets: list[str]) -> dict[str, dict[str, float]]:
    """The posterior correlation of each shared offset with each other global, which shows the offsets that matter."""
    names = list(posterior.globals)
    if not offsets or len(offsets) == len(names):
        return {}
    covariance = np.cov(np.stack(list(posterior.globals.values())), aweights=posterior.weights)
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    return {
        n: {o: float(correlation[i, names.index(o)]) for o in offsets} for i, n in enumerate(names) if n not in offsets
    }
