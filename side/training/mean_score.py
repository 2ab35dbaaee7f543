"""Learns the globals' share of the ratio: the mean score, which is then taken out of ln r.

At the true globals, the gradient of an exact ln r has a mean of zero. An approximate one has a small mean g in each SN,
which no training loss can see, and which adds up over a survey. It moves the posterior by C g, for its covariance C. So
g is measured on whole simulated surveys at the posterior's centre, and the estimator becomes ln r(Θ) - g·Θ. This is the
marginal unbiased score expansion (Millea & Seljak 2022). The simulations pass through the fits, the network, the
selection, the classifier and the search for redshifts, so g covers all of their errors at once.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor
from torch.special import ndtr, ndtri

from side.effects.cosmology import COSMOLOGICAL
from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.inference.shared_terms import OF_SUPERNOVA
from side.priors import Population
from side.sampling.matching import matrix_power
from side.seeds import seeded
from side.training.diagnostics import HARMLESS_BIAS, Bias
from side.training.score_surveys import GROUPS, balanced_scores, can_balance, cost_of_survey, plain_scores

_SURVEYS_AT_ONCE = 64
"""Surveys that are balanced against each other. Their error falls faster than that of independent ones would."""
_FEWEST_PLAIN, _MOST_FITS = 2, 100_000
"""At least so many plain surveys are simulated, unless each takes more fits than both this and the whole budget."""
_WANTED_ERROR = 0.04
"""Surveys are added until each science parameter's shift is known to so many deviations, or the budget is spent.
While they show no mean score at all, an error of `HARMLESS_BIAS` is enough."""
_BY_CHANCE = 0.05
"""A mean score that chance would exceed more often than this is left alone."""
_TOLERABLE_ERROR = 0.25
"""An error of so many deviations widens a posterior by 3 %. A shift with a larger one must be beyond all doubt."""
_BEYOND_DOUBT = 1e-4
"""Such a shift would do great harm if it were noise, and the score of a width has heavier tails than a normal."""
_DRAWS = 4096


class MeanScore(NamedTuple):
    """A measured mean score.

    Attributes:
        slopes: The gradient to take out of ln r, by each global. It is empty if the mean score is only noise.
        bias: How far the mean score moves each global, and how much of that the slopes take out, in its deviations.
    """

    slopes: dict[str, float]
    bias: Bias


@dataclass(frozen=True)
class _Axes:
    """Axes in which a posterior is a unit normal. Each stays as near to one global as it can.

    Attributes:
        centre: The posterior's median in unit coordinates, shape (globals,).
        deviation: The standard deviation of each global's probit.
        root: The square root of the probits' correlations. It turns a gradient along the axes into the shift of each
            global that follows, in that global's deviations.
    """

    centre: Tensor
    deviation: Tensor
    root: Tensor

    @classmethod
    def of(cls, estimator: Integrated, posterior: Posterior) -> "_Axes":
        with seeded("axes"):
            x = ndtri(estimator.resampled(posterior, _DRAWS).double().clamp(1e-12, 1 - 1e-12))
        deviation = x.std(0).clamp(min=1e-9)
        root = matrix_power(((x - x.mean(0)) / deviation).T.cov().view(len(deviation), -1), 0.5)
        return cls(ndtr(x.median(0).values), deviation, root)

    def at(self, unit: Tensor) -> Tensor:
        """The matrix that takes a gradient by the unit coordinates, at one point, to the gradient along the axes."""
        return (self.deviation * (-ndtri(unit).square() / 2).exp() / math.sqrt(2 * math.pi))[:, None] * self.root

    def without(self, gradient: Tensor, marked: Tensor) -> Tensor:
        """A gradient along the axes that has no part in the marked globals, and shifts the others as this one does.

        That suits the parameters of a selection. Far from its SNe a limit no longer changes the likelihood, so any term
        that is linear in it would make a false peak there.
        """
        rows = self.root[~marked]
        return torch.linalg.solve(rows @ rows.T, rows @ gradient) @ rows if marked.any() else gradient


def _with_held_errors(estimator: Integrated, unit: Tensor) -> Tensor:
    """The simulations have the flux errors that the estimator holds."""
    population, unit = estimator.population, unit.double().clone()
    for name in population.noise_globals:
        held = population.globals[name].cdf(estimator.summariser.offsets.at[name][0])
        unit[list(population.globals).index(name)] = held
    return unit


def _error(found: Tensor, balanced: bool) -> Tensor:
    """The error of the mean of some estimates, in deviations. A plain mock scatters by at most one."""
    scatter = found.std(0).clamp(min=1e-9) if balanced else torch.ones_like(found[0])
    return scatter / math.sqrt(len(found))


def unmeasured_warnings(estimator: Integrated, light_curves: float) -> list[str]:
    """A warning if so many light curves are too few for a mean score, since each survey needs its own long search."""
    if (
        not light_curves
        or can_balance(estimator)
        or (cost := cost_of_survey(estimator)) < max(light_curves, _MOST_FITS)
    ):
        return []
    return [
        "The estimator's own bias was not measured, since each simulated survey needs its own search for redshifts."
        f" Multiply training.mean_score by {math.ceil(_FEWEST_PLAIN * cost / light_curves)} to measure it on two."
    ]


def measure_mean_score(estimator: Integrated, posterior: Posterior, seed: int, light_curves: float) -> MeanScore:
    """The mean score at a posterior's centre, from at most about so many light curves. With none, it is empty."""
    if not light_curves or unmeasured_warnings(estimator, light_curves):
        return MeanScore({}, {})
    population, axes = estimator.population, _Axes.of(estimator, posterior)
    unit = _with_held_errors(estimator, axes.centre)
    science = torch.tensor([name not in population.nuisance_globals for name in population.globals])
    balanced, left = can_balance(estimator), int(light_curves / cost_of_survey(estimator))
    if balanced:
        surveys, passes = min(max(left // GROUPS, 1) * GROUPS, _SURVEYS_AT_ONCE), list[Tensor]()
        for number in range(max(left // surveys, 1)):
            passes.append(balanced_scores(estimator, unit, surveys, seed, "mean score", number) @ axes.at(unit))
            found = torch.stack(passes).mean(0)
            seen = beyond_noise(found.mean(0), _error(found, balanced), GROUPS - 1).any()
            if (_error(found @ axes.root, balanced)[science] < (_WANTED_ERROR if seen else HARMLESS_BIAS)).all():
                break
    else:
        found = plain_scores(estimator, unit, max(left, _FEWEST_PLAIN), seed, "mean score") @ axes.at(unit)

    removed = beyond_noise(found.mean(0), _error(found, balanced), GROUPS - 1 if balanced else math.inf)
    removed = axes.without(removed, torch.tensor([name in population.rule_globals for name in population.globals]))
    columns = (found.mean(0) @ axes.root, _error(found @ axes.root, balanced), removed @ axes.root)
    bias = {
        name: {"mean": mean, "error": error, "removed": taken}
        for name, mean, error, taken in zip(population.globals, *(part.tolist() for part in columns), strict=True)
    }
    by_unit = torch.linalg.solve(axes.at(unit).T, removed)
    with torch.enable_grad():
        slopes = by_unit / torch.autograd.grad(population.stacked(unit.requires_grad_()).sum(), unit)[0]
    return MeanScore(through_distances(population, slopes, unit.detach()) if removed.any() else {}, bias)


def through_distances(population: Population, slopes: Tensor, unit: Tensor) -> dict[str, float]:
    """A gradient by the globals at `unit`, as `Integrated.mean_score` holds it.

    The SNe see a cosmology only through their distances, and so does the estimator's error. Along the curved ridge of
    Ωm and w the distances hardly change, while a term that is linear in those two would change by several nats. So with
    several such globals, their share of the gradient becomes the smallest pulls on the SNe's mean δM that give it.
    """
    named = dict(zip(population.globals, slopes.tolist(), strict=True))
    if len(named.keys() & {*COSMOLOGICAL}) < 2:
        return named

    def offsets(values: Tensor) -> Tensor:
        return population.given(population.columns(values.float()[None]))["offset"].double().expand(population.size)

    jacobian = torch.autograd.functional.jacobian(offsets, population.stacked(unit), vectorize=True)
    used = jacobian.any(0)
    pulls = torch.linalg.lstsq(jacobian[:, used].T, slopes[used, None], driver="gelsd").solution[:, 0]
    named = dict(zip(population.globals, (slopes - pulls @ jacobian).tolist(), strict=True))
    return named | {f"{OF_SUPERNOVA}{number}": pull for number, pull in enumerate(pulls.tolist())}


def shifts_at(
    estimator: Integrated, posterior: Posterior, unit: Tensor, surveys: int, *stream: object
) -> tuple[Tensor, Tensor]:
    """How far the estimator moves each global on fresh surveys whose truth is `unit`, and the error of that.

    Both are in the posterior's deviations, with shape (globals,).
    """
    axes, unit, balanced = _Axes.of(estimator, posterior), _with_held_errors(estimator, unit), can_balance(estimator)
    scores = (balanced_scores if balanced else plain_scores)(estimator, unit, surveys, *stream)
    found = scores @ axes.at(unit) @ axes.root
    return found.mean(0), _error(found, balanced)


def beyond_noise(mean: Tensor, error: Tensor, degrees: float) -> Tensor:
    """The part of a measured shift that is worth taking out, along axes in which the posterior is a unit normal.

    That is none of it if chance explains it, both in each axis and in all of them together.

    Args:
        degrees: The errors' degrees of freedom.
    """
    chances = (2 * stats.t.sf((mean / error).abs().numpy(), degrees)).clip(min=1e-300)
    if min(stats.combine_pvalues(chances).pvalue, len(mean) * chances.min()) > _BY_CHANCE / 2:
        return torch.zeros_like(mean)
    return mean * ((error < _TOLERABLE_ERROR) | torch.from_numpy(len(mean) * chances < _BEYOND_DOUBT))
