"""A score by which runs with different networks and truncations can be ranked."""

import math

import torch
from torch import Tensor

from side.inference.integrated import Integrated
from side.inference.interface import RatioEstimator
from side.inference.posterior import Posterior
from side.inference.tiles import Tile
from side.processes import in_processes
from side.seeds import seeded
from side.simulator import SurveySimulator
from side.training.truncation import prior_mass

_LIGHT_CURVES = 1500
"""The score takes about this many, unless `score_surveys` is set."""
_PARTS = 2
"""The surveys are scored in so many parts, side by side. It is also the fewest surveys."""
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
    # A contaminant's redshift as a Ia may be one at which the survey keeps nothing at all.
    estimator = estimator.with_known_redshifts(posterior.normal if posterior.normal.any() else ~posterior.normal)
    simulator = estimator.summariser.simulator if isinstance(estimator, Integrated) else simulator
    surveys = surveys or min(max(_LIGHT_CURVES // estimator.population.size, _PARTS), 64)
    with seeded(seed, "score"):
        parts = _truths(estimator, posterior, surveys).tensor_split(_PARTS)

    def gains(number: int) -> Tensor:
        with seeded(seed, "score", number):
            trials = estimator.trials(simulator, parts[number], block=4)
            return torch.cat([estimator.log_density(data, unit) for data, unit, _ in trials])

    gain = torch.cat(in_processes(gains, range(_PARTS), "Scoring the run"))
    return float(gain.mean()) - math.log(prior_mass(estimator.population)), float(gain.std()) / math.sqrt(surveys)
