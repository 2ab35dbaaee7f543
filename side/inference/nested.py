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

from side.inference.gradients import WithSlope, laplace
from side.inference.posterior import Posterior
from side.inference.sampling import effective_size, weighted_draws
from side.priors import Population
from side.priors.effect import Restriction

LogRatio = Callable[[Tensor], Tensor]


def _evidence(
    log_ratio: LogRatio, population: Population, restriction: Restriction, with_slope: WithSlope | None, count: int
) -> dict[str, Any]:
    priors = population.globals
    free = [name for name in priors if name not in restriction.pins and name not in restriction.ties]
    pinned = [
        priors[name].cdf(torch.tensor(restriction.pins[name])) if name in restriction.pins else 0 for name in priors
    ]
    sources = [[restriction.ties.get(name, name) == other for name in priors] for other in free]
    offset, spread = torch.tensor(pinned).double(), torch.tensor(sources).double().view(len(free), len(priors))

    def embed(unit: Tensor) -> Tensor:
        return (offset + unit.double() @ spread).to(unit.dtype)

    def restricted(unit: Tensor) -> Tensor:
        return log_ratio(embed(unit))

    def restricted_slope(unit: Tensor) -> tuple[Tensor, Tensor]:
        assert with_slope is not None
        value, slope = with_slope(embed(unit))
        return value, slope @ spread.T

    if not free:
        return {"ln_evidence": float(restricted(torch.empty(1, 1, 0))), "error": 0.0, "globals": {}}
    start = None if with_slope is None else laplace(restricted, restricted_slope, 1, len(free))
    draws = weighted_draws(restricted, 1, len(free), count, start)
    values, weights = population.from_unit(embed(draws.unit)[0]), draws.weight[0].double().numpy()
    return {
        "ln_evidence": float(draws.log_mean) + sum(math.log(population.share(name)) for name in free),
        "error": math.sqrt(max(1 / float(effective_size(draws.weight)) - 1 / count, 0)),
        "globals": Posterior({name: values[name].numpy() for name in free}, weights, []).summary(),
    }


def nested_models(
    log_ratio: LogRatio, population: Population, with_slope: WithSlope | None = None, draws: int = 16384
) -> dict[str, dict[str, Any]]:
    """For each restriction that lies in the box: ln(its evidence / the full model's), the error, and its posterior.

    Args:
        log_ratio: The joint ln r of one survey, at unit coordinates of shape (1, draws, globals).
        with_slope: The same with its gradient, if it has one, which finds each posterior sooner.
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
    full = _evidence(log_ratio, population, Restriction(), with_slope, draws)
    found = {
        label: _evidence(log_ratio, population, restriction, with_slope, draws) for label, restriction in inside.items()
    }
    return {
        label: {
            "ln_bayes_factor": model["ln_evidence"] - full["ln_evidence"],
            "error": math.hypot(model["error"], full["error"]),
            "globals": model["globals"],
            "sampling_error_only": True,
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
    """Which offsets matter: the posterior correlation of each with each other global."""
    names = list(posterior.globals)
    if not offsets or len(offsets) == len(names):
        return {}
    covariance = np.cov(np.stack(list(posterior.globals.values())), aweights=posterior.weights)
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    return {
        n: {o: float(correlation[i, names.index(o)]) for o in offsets} for i, n in enumerate(names) if n not in offsets
    }
