"""The error budget: how much of some globals' covariance comes from each group of nuisances.

A group's part is the covariance that would go if the group were known exactly. That depends on which other groups are
known already, so it is averaged over every order of them, which makes it a Shapley value. The parts then add up to the
whole. What is left with every group known is `statistics`. All of this is worked out in a normal approximation.
"""

import math
from itertools import combinations

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from side.effects import Calibration, Ladder, Sed, Siblings, VelocityField
from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.priors import Population
from side.sampling.matching import matched_covariance, matrix_power
from side.sampling.target import EDGE
from side.seeds import seeded

STATISTICS = "statistics"

_DRAWS_A_GLOBAL, _FEWEST_DRAWS = 4, 512
"""The normal approximation is matched to so many draws."""


def groups_of_nuisances(population: Population) -> dict[str, list[str]]:
    """The free globals of each part of the budget. A part that has none is left out."""
    names = list(population.globals)
    drift = [name for name in names if name.endswith("_drift") or name.startswith(("theta1_shift_", "theta1_spread_"))]
    dust = [name for name in names if name.startswith(("tau", "mu_R", "sigma_R", "dust_shape")) and name not in drift]

    def of_effect(*kinds: type) -> list[str]:
        effects = (effect for effect in population.effects if isinstance(effect, kinds))
        return [name for effect in effects for name in effect.nuisance_globals if name in population.globals]

    selection = population.rule_globals
    found = {"calibration": of_effect(Calibration), "SED": of_effect(Sed), "selection": selection}
    found |= {"dust": [name for name in dust if name not in selection], "drift": drift}
    found |= {"calibrators": of_effect(Ladder), "velocities": of_effect(VelocityField, Siblings)}
    return {label: own for label, own in found.items() if own}


def covariance_parts(covariance: Tensor, wanted: list[int], groups: dict[str, list[int]]) -> dict[str, Tensor]:
    """The parts of a normal's covariance among the `wanted` coordinates, which are in none of the groups."""
    precision, count = covariance.inverse(), len(groups)

    def given(known: tuple[str, ...]) -> Tensor:
        held = {place for label in known for place in groups[label]} | set(wanted)
        rest = wanted + [place for place in range(len(precision)) if place not in held]
        return precision[rest][:, rest].inverse()[: len(wanted), : len(wanted)]

    left = {frozenset(known): given(known) for size in range(count + 1) for known in combinations(groups, size)}
    parts = {STATISTICS: left[frozenset(groups)]}
    for label in groups:
        gains = [(k, left[k] - left[k | {label}]) for k in left if label not in k]
        parts[label] = torch.stack([gain / (count * math.comb(count - 1, len(k))) for k, gain in gains]).sum(0)
    return parts


def posterior_parts(estimator: Integrated, posterior: Posterior, names: list[str], seed: int) -> dict[str, np.ndarray]:
    """The parts of some globals' posterior covariance, in their own units. They add up to that of the draws."""
    population, survey = estimator.population, estimator.summariser.simulator.survey
    target = estimator.target(estimator.observe(survey.points("flux")))
    with seeded(seed, "budget"):
        unit = estimator.resampled(posterior, max(_DRAWS_A_GLOBAL * target.size, _FEWEST_DRAWS))
    x = ndtri(unit.double()).clamp(-EDGE, EDGE)
    slopes, factor = target.log_posterior_with_slope(x[None])[1][0], matrix_power(x.T.cov().view(target.size, -1), 0.5)
    normal = factor @ matched_covariance(torch.linalg.solve(factor, x.T).T, slopes @ factor) @ factor

    place = {name: number for number, name in enumerate(population.globals)}
    groups = {label: [place[name] for name in own] for label, own in groups_of_nuisances(population).items()}
    parts = covariance_parts(normal, [place[name] for name in names], groups)

    # Each part is stretched alike, from the normal's covariance in the probits to the draws' own.
    draws = np.stack([posterior.globals[name] for name in names])
    whole = torch.from_numpy(np.cov(draws, aweights=posterior.weights)).view(len(names), -1)
    stretch = torch.linalg.cholesky(whole) @ torch.linalg.cholesky(torch.stack([*parts.values()]).sum(0)).inverse()
    return {label: (stretch @ part @ stretch.T).numpy() for label, part in parts.items()}


def error_budget(
    estimator: Integrated, posterior: Posterior, names: list[str], seed: int
) -> dict[str, dict[str, float]]:
    """For each of some globals, the share of its variance that each part gives."""
    variances = {label: part.diagonal() for label, part in posterior_parts(estimator, posterior, names, seed).items()}
    whole = np.sum(list(variances.values()), 0)
    return {name: {label: float(v[i] / whole[i]) for label, v in variances.items()} for i, name in enumerate(names)}
