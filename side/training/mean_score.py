"""Learns the globals' share of the ratio: the mean score, which is then taken out of ln r.

At the true globals, the gradient of an exact ln r has a mean of zero. An approximate one has a small mean g in each SN,
which no training loss can see, and which adds up over a survey. It moves the posterior by C g, for its covariance C. So
g is measured on whole simulated surveys at the posterior's centre, and the estimator becomes ln r(Θ) - g·Θ. This is the
marginal unbiased score expansion (Millea & Seljak 2022). The simulations pass through the fits, the network, the
selection, the classifier and the search for redshifts, so g covers all of their errors at once.
"""

import math
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor
from torch.special import ndtr, ndtri

from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.sampling.matching import matrix_power
from side.seeds import seeded
from side.training.diagnostics import Bias
from side.training.score_surveys import GROUPS, balanced_scores, can_balance, cost_of_survey, plain_scores

_SURVEYS_AT_ONCE = 64
"""Surveys that are balanced against each other. Their error falls faster than that of independent ones would."""
_FEWEST_PLAIN = 2
_WANTED_ERROR = 0.04
"""Surveys are added until each science parameter's shift is known to so many deviations, or the budget is spent."""
_BY_CHANCE = 0.05
"""A mean score that chance would exceed more often than this is left alone."""
_TOLERABLE_ERROR = 0.25
"""An error of so many deviations widens a posterior by 3 %. A shift with a larger one must be beyond all doubt."""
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

    balanced, left = can_balance(estimator), int(light_curves / cost_of_survey(estimator))
    if balanced:
        surveys, passes = min(max(left // GROUPS, 1) * GROUPS, _SURVEYS_AT_ONCE), list[Tensor]()
        for number in range(max(left // surveys, 1)):
            passes.append(balanced_scores(estimator, ndtr(centre), surveys, seed, "mean score", number) @ to_axes)
            found = torch.stack(passes).mean(0)
            if (found @ root).std(0)[science].max() < _WANTED_ERROR * math.sqrt(GROUPS):
                break
        errors = [part.std(0).clamp(min=1e-9) / math.sqrt(GROUPS) for part in (found, found @ root)]
    else:  # a plain mock scatters by at most the posterior's own deviation
        found = plain_scores(estimator, ndtr(centre), max(left, _FEWEST_PLAIN), seed, "mean score") @ to_axes
        errors = [torch.full_like(centre, len(found) ** -0.5)] * 2

    removed = beyond_noise(found.mean(0), errors[0], GROUPS - 1 if balanced else math.inf)
    columns = (found.mean(0) @ root, errors[1], removed @ root)
    bias = {
        name: {"mean": mean, "error": own_error, "removed": taken}
        for name, mean, own_error, taken in zip(population.globals, *(part.tolist() for part in columns), strict=True)
    }
    unit = ndtr(centre).requires_grad_()
    with torch.enable_grad():
        (by_unit,) = torch.autograd.grad(population.stacked(unit).sum(), unit)
    slopes = torch.linalg.solve(to_axes.T, removed) / by_unit
    return MeanScore(dict(zip(population.globals, slopes.tolist(), strict=True)) if removed.any() else {}, bias)


def beyond_noise(mean: Tensor, error: Tensor, degrees: float) -> Tensor:
    """The part of a measured shift that is worth taking out, along axes in which the posterior is a unit normal.

    That is none of it if chance explains it, both in each axis and in all of them together.

    Args:
        degrees: The errors' degrees of freedom.
    """
    chances = (2 * stats.t.sf((mean / error).abs().numpy(), degrees)).clip(min=1e-300)
    if min(stats.combine_pvalues(chances).pvalue, len(mean) * chances.min()) > _BY_CHANCE / 2:
        return torch.zeros_like(mean)
    return mean * ((error < _TOLERABLE_ERROR) | torch.from_numpy(len(mean) * chances < _BY_CHANCE))
