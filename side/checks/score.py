"""A score by which runs with different networks and truncations can be ranked."""

import math

import torch
from torch import Tensor

from side.inference.integrated import Integrated
from side.inference.interface import RatioEstimator
from side.inference.posterior import Posterior
from side.inference.tiles import Tile
from side.progress import progress
from side.seeds import seeded
from side.simulator import SurveySimulator
from side.training.truncation import prior_mass

_LIGHT_CURVES = 1500
"""The score takes about this many, unless `score_surveys` is set."""
_RAREST, _SPARE = 1e-4, 8
"""A draw at which the survey would keep some SN more rarely than this gives way to one of so many others."""


def _truths(estimator: RatioEstimator, posterior: Posterior, count: int) -> Tensor:
    """Draws from the posterior at which the survey can be simulated.

    An inferred limit may lie far brighter than its SNe, where it tilts them but keeps next to none.
    """
    if not isinstance(estimator, Integrated) or estimator.selection is None:
        return estimator.resampled(posterior, count)
    unit = estimator.resampled(posterior, _SPARE * count)
    tile = Tile.at(estimator.population, estimator.summariser.offsets, unit[None])
    rarest = estimator.selection.prepared().log_chance(tile, tile.priors)[0].amin(-1).clamp(max=math.log(_RAREST))
    return unit[rarest.argsort(descending=True, stable=True)[:count]]


@torch.no_grad()
def information(
    estimator: RatioEstimator, simulator: SurveySimulator, posterior: Posterior, surveys: int | None, seed: int
) -> tuple[float, float]:
    """The mean of ln q(Θ | d) / p(Θ) in nats, with its standard error, for the whole prior p.

    Θ is drawn from the run's posterior and d simulated there, so any box that holds the posterior gives the same
    score. It is a proper scoring rule: a posterior that is too narrow loses, as does one that is too wide.
    """
    estimator = estimator.with_known_redshifts()
    gains, surveys = [], surveys or min(max(_LIGHT_CURVES // estimator.population.size, 2), 64)
    with seeded(seed, "score"), progress(None, "Scoring the run", total=surveys, unit=" surveys") as bar:
        for data, unit, _ in estimator.trials(simulator, _truths(estimator, posterior, surveys), block=4):
            gains.append(estimator.log_density(data, unit))
            bar.update(len(unit))
    gain = torch.cat(gains)
    return float(gain.mean()) - math.log(prior_mass(estimator.population)), float(gain.std()) / math.sqrt(surveys)
