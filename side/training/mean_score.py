"""Learns the globals' share of the ratio: the mean score, which is then taken out of ln r.

At the true globals, the gradient of an exact ln r has a mean of zero. An approximate one has a small mean g in each SN,
which no training loss can see, and which adds up over a survey. It moves the posterior by C g, for its covariance C. So
g is measured on whole simulated surveys at the posterior's centre, and the estimator becomes ln r(Θ) - g·Θ. This is the
marginal unbiased score expansion (Millea & Seljak 2022). The simulations pass through the fits, the network, the
selection, the classifier and the search for redshifts, so g covers all of their errors at once.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor
from torch.special import ndtr, ndtri

from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.processes import in_processes
from side.sampling.matching import matrix_power
from side.seeds import seeded
from side.training.diagnostics import HARMLESS_BIAS, Bias
from side.training.score_surveys import cost_of_survey, is_balanced, summed_score

_SETS, _SURVEYS_A_SET = 8, 4
"""At least so many independent sets of simulated surveys are made. Their scatter gives the error."""
_FEWEST_PLAIN = 2
"""Sets that are not balanced have the scatter of the posterior itself, so fewer of them will do."""
_WANTED_ERROR = 0.04
"""Sets are added until each science parameter's shift is known to so many deviations, or the budget is spent."""
_BY_CHANCE = 0.05
"""A mean score that chance would exceed more often than this is left alone."""
_DRAWS = 4096


class MeanScore(NamedTuple):
    """A measured mean score.

    Attributes:
        slopes: The gradient to take out of ln r, by each global. It is empty if the mean score is only noise.
        bias: How far the mean score moves each global, and how much of that the slopes take out, in its deviations.
    """

    slopes: dict[str, float]
    bias: Bias


def measure_mean_score(estimator: Integrated, posterior: Posterior, seed: int, light_curves: float) -> MeanScore:
    """The mean score at a posterior's centre, from at most about so many light curves."""
    population = estimator.population
    with seeded(seed, "mean score"):
        x = ndtri(estimator.resampled(posterior, _DRAWS).double().clamp(1e-12, 1 - 1e-12))
    centre, deviation = x.median(0).values, x.std(0).clamp(min=1e-9)
    for name in population.noise_globals:  # the simulations have the flux errors that the estimator holds
        held = population.globals[name].cdf(estimator.summariser.offsets.at[name][0])
        centre[list(population.globals).index(name)] = ndtri(held)

    # In these axes the posterior is a unit normal, and each axis stays as near to one global as it can.
    root = matrix_power(((x - x.mean(0)) / deviation).T.cov().view(len(centre), -1), 0.5)
    to_axes = (deviation * (-centre.square() / 2).exp() / math.sqrt(2 * math.pi))[:, None] * root
    science = torch.tensor([name not in population.nuisance_globals for name in population.globals])

    balanced, affordable = is_balanced(estimator), light_curves / cost_of_survey(estimator)
    surveys = min(max(int(affordable / _SETS), 1), _SURVEYS_A_SET) if balanced else 1
    first, found = _SETS if balanced else _FEWEST_PLAIN, torch.empty(0, len(centre), dtype=torch.float64)
    most = max(int(affordable / surveys) // 2 * 2, first)

    def error(shifts: Tensor) -> Tensor:
        return (shifts.std(0) if balanced else torch.ones(shifts.shape[1])) / math.sqrt(len(shifts))

    wanted = first
    while len(found) < wanted:
        found = torch.cat([found, scores(estimator, ndtr(centre), surveys, range(len(found), wanted), seed) @ to_axes])
        needed = len(found) * float(error(found @ root)[science].max() / _WANTED_ERROR) ** 2
        wanted = min(2 * math.ceil(needed / 2), most)

    degrees = len(found) - 1 if balanced else _DRAWS
    removed = _beyond_noise(found.mean(0), error(found).clamp(min=1e-9), degrees)
    columns = (found.mean(0) @ root, error(found @ root), removed @ root)
    bias = {
        name: {"mean": mean, "error": own_error, "removed": taken}
        for name, mean, own_error, taken in zip(population.globals, *(part.tolist() for part in columns), strict=True)
    }
    unit = ndtr(centre).requires_grad_()
    with torch.enable_grad():
        (by_unit,) = torch.autograd.grad(population.stacked(unit).sum(), unit)
    slopes = torch.linalg.solve(to_axes.T, removed) / by_unit
    return MeanScore(dict(zip(population.globals, slopes.tolist(), strict=True)) if removed.any() else {}, bias)


def scores(estimator: Integrated, unit: Tensor, surveys: int, sets: range, seed: int) -> Tensor:
    """The mean gradient of ln r in each of some sets of surveys, by the unit coordinates at which they are simulated.

    Returns:
        Shape (sets, globals).
    """
    if estimator.classifier is not None:
        estimator = replace(estimator, classifier=replace(estimator.classifier, of_simulations=True))
    if estimator.selection is not None:
        estimator.selection.prepared()

    def one(number: int) -> Tensor:
        with seeded(seed, "mean score", number):
            return summed_score(estimator, unit, surveys)

    return torch.stack(in_processes(one, sets, "Measuring the mean score"))


def _beyond_noise(mean: Tensor, error: Tensor, degrees: int) -> Tensor:
    """The part of a measured shift that is worth taking out, along axes in which the posterior is a unit normal.

    Each is shrunk by its own error (Breiman's garrote). If that error would itself harm the posterior, only a shift
    that chance cannot explain in any axis is kept.
    """
    chances = 2 * stats.t.sf((mean / error).abs().numpy(), degrees)
    together = stats.combine_pvalues(chances.clip(min=1e-300)).pvalue
    if min(together, len(mean) * chances.min()) > _BY_CHANCE / 2:
        return torch.zeros_like(mean)
    stands_out = (error < HARMLESS_BIAS) | torch.from_numpy(len(mean) * chances < _BY_CHANCE)
    return mean * (1 - (error / mean).square()).clamp(min=0).nan_to_num(0.0) * stands_out
