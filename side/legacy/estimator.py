"""A trained network with its prior: from data to posteriors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.errors import listing
from side.inference.interface import RatioEstimator
from side.inference.nested import nested_models
from side.inference.posterior import Posterior
from side.legacy.networks.compression import Observation
from side.legacy.networks.layout import Context
from side.legacy.networks.network import Network
from side.legacy.simulations import describe_priors
from side.priors import Population
from side.priors.parameters import LOCALS
from side.sampling.sampler import sample
from side.sampling.target import Draws, Target, resample
from side.seeds import seeded
from side.simulator import SurveySimulator

ROWS = 2**16
"""Rows to put through a network at once."""
_SURVEYS = 128
"""Fresh surveys to simulate at once."""
_REACH = 6.0
"""Deviations of the embedding's proposal beyond which it is extrapolated."""


@dataclass(frozen=True)
class Estimator(RatioEstimator):
    """Valid for any data on the survey's cadence whose posterior lies within the population's box."""

    network: Network

    @property
    def population(self) -> Population:
        return self.network.layout.population

    def truncated(self) -> "Estimator":
        return self

    def observe(self, flux: Tensor | np.ndarray) -> Observation:
        """Compress FLUXCAL of shape (points,) or (surveys, points)."""
        flux = torch.atleast_2d(torch.as_tensor(flux, dtype=torch.float32))
        return self.network.layout.compression(flux, self.network.embedding.needs_points)

    @torch.no_grad()
    def code(self, data: Observation) -> Tensor:
        """S of each survey."""
        return self.network.summariser(self.network.encode(data)[1])

    def simulate(
        self, simulator: SurveySimulator, count: int, unit: Tensor | None = None, block: int = 1
    ) -> tuple[Observation, Tensor, Tensor]:
        """Fresh surveys from the truncated prior, or at these globals: data, globals and locals."""
        population, compression = self.population, self.network.layout.compression
        given, data, local = None if unit is None else population.from_unit(unit), [], []
        for span, part, values in simulator.draws(population, count, given, block):
            data.append(compression.part(span)(part.check_finite(part(values)), self.network.embedding.needs_points))
            local.append(torch.stack([values[name] for name in population.local_names], -1))
        return Observation.join(data), population.to_unit(values), torch.cat(local, 1)

    def trials(
        self, simulator: SurveySimulator, surveys: int | Tensor, block: int
    ) -> Iterator[tuple[Observation, Tensor, Tensor]]:
        """`simulate`, for this many surveys or at these globals, in batches that a network can take at once."""
        count = surveys if isinstance(surveys, int) else len(surveys)
        at_once, step = min(_SURVEYS, simulator.chunk), max(ROWS // 2 // self.population.size, 1)
        for start in range(0, count, at_once):
            unit = None if isinstance(surveys, int) else surveys[start : start + at_once]
            data, truth, local = self.simulate(simulator, min(at_once, count - start), unit, block)
            for rows in (slice(first, first + step) for first in range(0, len(truth), step)):
                yield data.surveys(rows), truth[rows], local[rows]

    def log_ratio(self, code: Tensor, unit: Tensor) -> Tensor:
        """ln r of each survey at unit coordinates of shape (surveys, draws, globals), near its posterior."""
        return self.network.log_ratio(code, unit)

    def whole_ratio(self, data: Observation) -> Callable[[Tensor], Tensor]:
        """The same as a function, however far from the posterior."""
        return partial(self.log_ratio, self.code(data))

    def given_truth(self, data: Observation, unit: Tensor) -> tuple[Tensor, Tensor]:
        """What `network.global_ratio` takes for simulations with these globals."""
        return self.code(data), unit

    def shares(self, data: Observation, unit: Tensor) -> Iterator[Tensor]:
        """Each SN's share of an additive ln r, for one survey, in parts of shape (SNe, draws)."""
        network = self.network
        for terms in network.summariser.terms(network.encode(data)[1])[0].split(512) if network.additive else ():
            yield network.correction.temper * network.global_ratio(terms, unit)[:, 0]

    def global_draws(self, data: Observation, draws: int) -> Draws:
        """Weighted draws of each survey's globals."""
        return self.draws_of(self.code(data), draws)

    def draws_of(self, code: Tensor, draws: int) -> Draws:
        def log_ratio(unit: Tensor) -> Tensor:
            return torch.cat([self.log_ratio(code, part) for part in unit.split(max(ROWS // 8 // len(code), 1), 1)], 1)

        return sample(Target(log_ratio, len(code), len(self.population.globals)), draws)

    def in_parts(self, index: Tensor | None, draws: int) -> tuple[Tensor, ...]:
        """These SNe, or all, in parts whose draws fit in memory."""
        return (torch.arange(self.population.size) if index is None else index).split(max(ROWS // draws, 1))

    @torch.no_grad()
    def local_draws(self, data: Observation, unit: Tensor, index: Tensor | None = None) -> Tensor:
        """Draws of some SNe's locals in one survey, shape (draws, SNe, locals).

        Args:
            unit: Equally weighted draws from the globals' posterior, shape (draws, globals).
        """
        network, population = self.network, self.population
        assert network.local_ratio is not None
        embedded, code = network.encode(data)
        survey_code, parts = network.summariser(code)[:, None], []
        for rows in self.in_parts(index, len(unit)):
            prior = describe_priors(population, unit, rows)
            context = Context(data.summary[:, rows], embedded[:, rows], code[:, rows], survey_code, rows, prior)
            candidates = None if network.local_ratio.conditional else self.prior_locals(len(unit), rows)
            parts.append(network.local_ratio.sample(context, candidates))
        return torch.cat(parts, 1)

    def prior_locals(self, draws: int, index: Tensor) -> Tensor:
        """Draws of some SNe's locals from the prior, shape (draws, SNe, locals)."""
        free = self.population.from_unit(torch.rand(draws, 1, len(self.population.globals)))
        priors = self.population.conditionals(free, index).values()
        return torch.stack([prior.expand((draws, len(index))).sample().float() for prior in priors], -1)

    def nested_models(self, flux: np.ndarray | Tensor, seed: int = 0) -> dict[str, dict[str, Any]]:
        """Bayes factors and posteriors of the effects' simpler models. They need a joint ratio."""
        if not self.network.global_ratio.joint:
            return {}
        with seeded(seed, "nested"), torch.no_grad():
            return nested_models(
                Target(self.whole_ratio(self.observe(flux)), 1, len(self.population.globals)), self.population
            )

    @torch.no_grad()
    def log_density(self, data: Observation, unit: Tensor) -> Tensor:
        code = self.code(data)
        return self.log_ratio(code, unit[:, None])[:, 0] - self.draws_of(code, 1024).log_mean

    def replicas(self, simulator: SurveySimulator, posterior: Posterior, count: int) -> tuple[list[str], Tensor]:
        """Δt is left out, since its prior is centred on the observed estimate."""
        names = self.network.layout.compression.names
        parts = [data.summary for data, _, _ in self.trials(simulator, self.resampled(posterior, count), block=8)]
        summary = torch.cat([self.observe(simulator.survey.points("flux")).summary, *parts])
        kept = [name for name in names if name in LOCALS and name != "delta_t"]
        return kept, summary[..., [names.index(name) for name in kept]]

    def range_warnings(self, flux: np.ndarray, posterior: Posterior) -> list[str]:
        compression = self.network.layout.compression
        distance = ((self.observe(flux).summary[0] - compression.centre) / compression.reach).abs().numpy()
        names = [self.network.layout.survey.snids[s] for s in np.flatnonzero((distance > _REACH).any(1))]
        cure = "Train on these data to be safe."
        return [f"{listing(names)}: outside the region that the embedding was fitted for. {cure}"] if names else []

    def posterior(self, flux: np.ndarray, draws: int = 32768, local_draws: int = 2000, seed: int = 0) -> Posterior:
        """The posterior of one survey's FLUXCAL. `local_draws=0` gives the globals alone."""
        with seeded(seed, "posterior"):
            data = self.observe(flux)
            (unit,), (weight,), _, (report,) = self.global_draws(data, draws)
            local = {}
            if local_draws and self.network.local_ratio is not None:
                found = self.local_draws(data, unit[resample(weight, local_draws)])
                local = {name: found[..., i].numpy() for i, name in enumerate(self.population.local_names)}
        values = {name: value.numpy() for name, value in self.population.from_unit(unit).items()}
        weights = weight.double().numpy()
        return Posterior(values, weights / weights.sum(), self.network.layout.survey.snids, local, sampler=report)
