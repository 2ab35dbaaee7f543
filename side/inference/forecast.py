"""A planned survey's expected posterior, from the curvature of ln r on simulations of it.

ln r is averaged over some simulated surveys at the true globals, with each SN's plain normal in the place of a trained
network. Its slope there is only noise, and is taken out. The Laplace approximation of what is left, with the priors,
is the forecast.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from side.inference.centring import with_selection
from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.sampling.sampler import approximate
from side.sampling.target import Target
from side.seeds import seeded

_LIGHT_CURVES, _MOST_SURVEYS = 6000, 64
"""By default, surveys are simulated until they hold this many light curves, but no more than this many surveys."""
_DRAWS = 20_000


def expected_posterior(plain: Integrated, truth: Mapping[str, float], surveys: int | None, seed: int) -> Posterior:
    """Draws of the globals, as a survey with this truth and no noise in its result would give them."""
    population, simulator = plain.population, plain.summariser.simulator
    plain = with_selection(plain.linearised_at(truth), simulator.survey.points("flux"), seed)
    unit = population.to_unit({name: torch.tensor(value) for name, value in truth.items()}, torch.float64)
    count = surveys or min(math.ceil(_LIGHT_CURVES / plain.cost), _MOST_SURVEYS)
    with seeded(seed, "forecast"):
        trials = plain.trials(simulator, unit.expand(count, -1))
        targets = [plain.target(replace(data, real=torch.ones(len(data), dtype=torch.bool))) for data, *_ in trials]

        def mean_with_slope(at: Tensor) -> tuple[Tensor, Tensor]:
            parts = [own.with_slope(at.expand(own.surveys, -1, -1)) for own in targets if own.with_slope]
            value, slope = (torch.cat(part).mean(0, keepdim=True) for part in zip(*parts, strict=True))
            return value, slope

        def mean(at: Tensor) -> Tensor:
            return torch.cat([own.log_ratio(at.expand(own.surveys, -1, -1)) for own in targets]).mean(0, keepdim=True)

        def values_and_rates(at: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                values = population.stacked(at := at.detach().requires_grad_())
                return values.detach(), torch.autograd.grad(values.sum(), at)[0]

        noise = mean_with_slope(unit[None, None])[1][0, 0] / values_and_rates(unit)[1]

        def with_slope(at: Tensor) -> tuple[Tensor, Tensor]:
            (value, slope), (values, rates) = mean_with_slope(at), values_and_rates(at)
            return value - values @ noise, slope - rates * noise

        def log_ratio(at: Tensor) -> Tensor:
            return mean(at) - population.stacked(at) @ noise

        target = Target(log_ratio, 1, len(unit), with_slope, normal_prior=targets[0].normal_prior)
        drawn = approximate(target, _DRAWS, ndtri(unit), "Forecast", central=True).unit[0]
    values = {name: draws.numpy() for name, draws in population.from_unit(drawn).items()}
    return Posterior(values, np.full(_DRAWS, 1 / _DRAWS), simulator.survey.snids)
