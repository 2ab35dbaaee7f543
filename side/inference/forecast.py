"""A planned survey's expected posterior, from the curvature of ln r on simulations of it.

ln r is averaged over some simulated surveys at the true globals, with each SN's plain normal in the place of a trained
network. Two terms of it have a mean of zero and are only noise, so they are taken out: each SN's pull on its own
distance, and whatever slope is then left. The Laplace approximation of the rest, with the priors, is the forecast.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from side.effects.by_survey import SurveyOffsets
from side.inference.centring import with_selection
from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.inference.ratios import Ratios
from side.inference.redshifts.estimator import WithRedshifts
from side.inference.tiles import Tile
from side.sampling.laplace import SHORT_REACH
from side.sampling.sampler import approximate
from side.sampling.target import Target
from side.seeds import seeded

_LIGHT_CURVES, _MOST_SURVEYS = 6000, 64
"""By default, surveys are simulated until they hold this many light curves, but no more than this many surveys."""
_DRAWS = 20_000
_GREY_STEP = 0.01
"""Each SN's pull is measured by moving the mean of δM by so many of its probe's prior deviations."""


def expected_posterior(plain: Integrated, truth: Mapping[str, float], surveys: int | None, seed: int) -> Posterior:
    """Draws of the globals, as a survey with this truth and no noise in its result would give them."""
    population, simulator = plain.population, plain.summariser.simulator
    plain = with_selection(plain.linearised_at(truth), simulator.survey.points("flux"), seed)
    unit = population.to_unit({name: torch.tensor(value) for name, value in truth.items()}, torch.float64)
    count = surveys or min(math.ceil(_LIGHT_CURVES / plain.cost), _MOST_SURVEYS)
    with seeded(seed, "forecast"):
        trials = plain.trials(simulator, unit.expand(count, -1))
        batches = [replace(data, real=torch.ones(len(data), dtype=torch.bool)) for data, *_ in trials]
        drawn = approximate(
            _noiseless(plain, batches, unit), _DRAWS, ndtri(unit), central=True, reach=SHORT_REACH
        ).unit[0]
    values = {name: draws.numpy() for name, draws in population.from_unit(drawn).items()}
    return Posterior(values, np.full(_DRAWS, 1 / _DRAWS), simulator.survey.snids)


def _noiseless(plain: Integrated, batches: list[Ratios], truth: Tensor) -> Target:
    """The mean ln r of some batches of surveys, without the two terms that are only noise."""
    population, targets = plain.population, [plain.target(data) for data in batches]
    pulls, slopes = _pulls(plain, batches, truth), torch.zeros_like(truth)

    def noise(unit: Tensor) -> Tensor:
        offsets = population.given(Tile.at(population, plain.summariser.offsets, unit).free)["offset"]
        return (offsets.double() * pulls).sum(-1) + population.stacked(unit) @ slopes

    def log_ratio(unit: Tensor) -> Tensor:
        each = torch.cat([own.log_ratio(unit.expand(own.surveys, -1, -1)) for own in targets])
        return each.mean(0, keepdim=True) - noise(unit)

    @torch.enable_grad()
    def with_slope(unit: Tensor) -> tuple[Tensor, Tensor]:
        parts = [own.with_slope(unit.expand(own.surveys, -1, -1)) for own in targets if own.with_slope]
        value, slope = (torch.cat(part).mean(0, keepdim=True) for part in zip(*parts, strict=True))
        found = noise(unit := unit.detach().requires_grad_())
        return value - found.detach(), slope - torch.autograd.grad(found.sum(), unit)[0]

    with torch.enable_grad():
        rates = torch.autograd.grad(population.stacked(at := truth.clone().requires_grad_()).sum(), at)[0]
    slopes += with_slope(truth[None, None])[1][0, 0] / rates
    return Target(log_ratio, 1, len(truth), with_slope, normal_prior=targets[0].normal_prior)


@torch.no_grad()
def _pulls(plain: Integrated, batches: list[Ratios], truth: Tensor) -> Tensor:
    """The derivative of each SN's term by the mean of its δM, averaged over the surveys. Shape (SNe,), per mag.

    If redshifts are inferred, each survey has other ones, and the pulls are left in.
    """
    if isinstance(plain, WithRedshifts):
        return torch.zeros(plain.population.size, dtype=torch.float64)
    probe = SurveyOffsets().bind(plain.summariser.simulator.survey)
    probed, steps = replace(plain, prior=plain.prior.extended(probe)), torch.tensor([[_GREY_STEP], [-_GREY_STEP]])
    unit = torch.cat([truth.expand(2, -1), ndtr(steps.double()).expand(2, len(probe.surveys))], 1)
    found = []
    for data in batches:
        tile = Tile.at(probed.prior, plain.summariser.offsets, unit.expand(len(data), -1, -1))
        found.append(-probed.likelihood(data).log_terms(tile).diff(dim=1)[:, 0])
    return torch.cat(found).mean(0) / (2 * _GREY_STEP * probe.widths["grey_offset"])
