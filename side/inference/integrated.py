"""The default estimator: a trained ratio of each SN's locals, with the population integrated afterwards."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from pyro.ops.stats import effective_sample_size
from torch import Tensor
from torch.special import ndtri

from side.errors import SideError, listing
from side.inference.gradients import hamiltonian, laplace
from side.inference.integral import Factor
from side.inference.interface import RatioEstimator
from side.inference.likelihood import SHARED, Likelihood, Ratios, Values
from side.inference.local_draws import draw_locals
from side.inference.nested import nested_models
from side.inference.posterior import Posterior
from side.inference.sampling import Draws, effective_size, resample, weighted_draws
from side.networks.ratio import LocalRatio
from side.networks.summary import Summariser
from side.priors import Population
from side.priors.population import Box
from side.seeds import seeded
from side.simulator import SurveySimulator
from side.threads import in_threads

MANY_GLOBALS = 12
"""Beyond this, importance sampling wastes most of its draws, and chains that follow the gradient take over."""
_POOR_SHARE = 0.04
"""So they do when the weighted draws are worth less than this share of their number."""
_GLOBAL_PAIRS, _LOCAL_PAIRS = 3_000_000, 2_000_000
"""Of an SN and a draw, in a posterior. A large survey's is nearly normal, and needs few draws."""
_LEAST_DRAWS, _LEAST_LOCAL_DRAWS, _CHAIN_DRAWS = 1024, 200, 2048
_CURVES_AT_ONCE = 2**12
_FLAT = 10.0
"""The deviation of δM, mag, that stands for a flat prior."""
_BEYOND = 0.01
"""The share of a population that may lie outside the trained range of a local, before that is reported."""


@dataclass(frozen=True)
class Integrated(RatioEstimator):
    """Valid for any population on this cadence whose locals lie where the network was trained.

    Attributes:
        network: None gives the plain normal.
        box: The globals' range in training. It does not cut the posterior.
    """

    summariser: Summariser
    prior: Population
    network: LocalRatio | None = None
    box: Box = field(default_factory=dict)
    _last: list[tuple[Tensor, Any]] = field(default_factory=list, repr=False, compare=False)

    @property
    def population(self) -> Population:
        return self.prior

    def boxed(self) -> "Integrated":
        return replace(self, prior=self.prior.truncated(self.box))

    def about(self, held: Mapping[str, float]) -> "Integrated":
        """The same estimator, with the globals that act on fluxes linearised at these values."""
        if not held:
            return self
        old = self.summariser
        return replace(self, summariser=Summariser(old.simulator, self.prior, old.timing, held), _last=[])

    def observe(self, flux: Tensor | np.ndarray) -> Ratios:
        """The last single survey's summary is remembered, since its checks and posteriors all start from it."""
        data = torch.atleast_2d(torch.as_tensor(flux, dtype=torch.float32))
        if self._last and self._last[0][0].equal(data):
            return Ratios.of(self._last[0][1], self.summariser, self.network)
        summary = self.summariser(data)
        if not (usable := summary.rows.isfinite().flatten(2).all(2).all(0)).all():
            names = [self.summariser.simulator.survey.snids[s] for s in np.flatnonzero(~usable)]
            raise SideError(
                f"No fit was found for {listing(names)}. Check their fluxes, or put them in survey.exclude."
            )
        if len(data) == 1:
            self._last[:] = [(data.clone(), summary)]
        return Ratios.of(summary, self.summariser, self.network)

    def likelihood(self, data: Ratios) -> Likelihood:
        return Likelihood(data, self.summariser, self.prior)

    def trials(
        self, simulator: SurveySimulator, surveys: int | Tensor, block: int = 1
    ) -> Iterator[tuple[Ratios, Tensor, Tensor]]:
        population, fresh = self.prior, replace(self, _last=[])
        every = torch.rand(surveys, len(population.globals)) if isinstance(surveys, int) else surveys
        for unit in every.split(max(_CURVES_AT_ONCE // population.size, 1)):
            values = population.sample(len(unit), population.from_unit(unit))
            local = [values[name] for name in population.local_names]
            data = fresh.observe(simulator.check_finite(simulator(values)))
            yield data, unit, torch.stack(local, -1) if local else torch.empty(len(unit), population.size, 0)

    def whole_ratio(self, data: Ratios) -> Callable[[Tensor], Tensor]:
        return self.likelihood(data)

    def global_draws(self, data: Ratios, draws: int) -> Draws:
        likelihood, size = self.likelihood(data), len(self.prior.globals)
        start = laplace(likelihood, likelihood.with_slope, len(data), size)
        return weighted_draws(likelihood, len(data), size, draws, start)

    def log_density(self, data: Ratios, unit: Tensor) -> Tensor:
        return self.likelihood(data)(unit[:, None])[:, 0] - self.global_draws(data, 256).log_mean

    def shares(self, data: Ratios, unit: Tensor) -> Iterator[Tensor]:
        return self.likelihood(data).shares(unit[None])

    def _draws(self, data: Ratios, unit: Tensor, index: Tensor | None, flat: bool = False) -> dict[str, Tensor]:
        """Every coordinate and the effects' named locals, shape (draws, SNe). `flat` frees δM of its prior."""
        likelihood, names = self.likelihood(data), self.summariser.names
        values, seed = likelihood.values(unit[None]), int(torch.randint(2**31, ()))

        def part(rows: Tensor) -> dict[str, Tensor]:
            terms, random = likelihood.terms(values, rows), torch.Generator().manual_seed(seed + int(rows[0]))
            shape = (2 * len(names) + self.summariser.nuisances + 1, 1, len(unit), len(rows))
            uniform = torch.rand(shape, generator=random, dtype=torch.float64).clamp(min=1e-12)
            if flat:
                terms.factors[-1] = Factor(torch.zeros(()), torch.tensor(_FLAT**2))
                terms.priors[-3] = torch.distributions.Normal(0.0, _FLAT)
            drawn = draw_locals(terms.quadratic, terms.factors, terms.priors, uniform, terms.tilt)
            found = {name: draws[0] for name, draws in zip(names, drawn, strict=True)}
            normals = self._nuisances(data, values, rows, found, ndtri(uniform[2 * len(names) : -1, 0]))
            found |= {name: normals[..., place] for name, place in self.prior.added_locals.items()}
            if flat:
                found = {"mu": self._distance(values, rows, found["delta_M"], normals, ndtri(uniform[-1, 0]))}
            return {name: draws.float() for name, draws in found.items()}

        every = torch.arange(self.prior.size) if index is None else index
        parts = in_threads(part, every.split(max(_CURVES_AT_ONCE // len(unit), 1)))
        return {name: torch.cat([own[name] for own in parts], 1) for name in parts[0]}

    def _nuisances(
        self, data: Ratios, values: Values, rows: Tensor, found: dict[str, Tensor], normal: Tensor
    ) -> Tensor:
        """The effects' unit normals given the other locals, shape (draws, SNe, nuisances)."""
        own, rest = data.nuisances[0, rows].tensor_split([len(normal)], -1)
        u = self.summariser.coordinates(found)
        x = [values[SHARED][0, :, None].expand(-1, len(rows), -1)] if SHARED in values else []
        target = normal.movedim(0, -1) + rest[..., -1] - (rest[..., :-1] * torch.cat([u, *x], -1)[:, :, None]).sum(-1)
        return torch.linalg.solve_triangular(own, target.permute(1, 2, 0), upper=True).permute(2, 0, 1)

    def _distance(self, values: Values, rows: Tensor, grey: Tensor, normals: Tensor, scatter: Tensor) -> Tensor:
        """μ: all of an SN's greyness that is neither its population's mean brightness nor its own scatter."""
        given = self.prior.given({k: v[0, :, None] for k, v in values.items() if k != SHARED}, rows)
        moved = (normals * self.summariser.grey_slopes[rows]).sum(-1)
        intrinsic = given["offset"] - given["distance"] + given.get("sigma_0", 0.0) * scatter
        return torch.from_numpy(self.summariser.simulator.modulus)[rows] + grey + moved - intrinsic

    def local_draws(self, data: Ratios, unit: Tensor, index: Tensor | None = None) -> Tensor:
        found = self._draws(data, unit, index)
        return torch.stack([found[name] for name in self.prior.local_names], -1)

    def distances(self, flux: np.ndarray, posterior: Posterior, draws: int = 2000, seed: int = 0) -> np.ndarray:
        """Each SN's photometric distance modulus, shape (2, SNe): its mean and deviation under a flat prior."""
        with seeded(seed, "distances"):
            count = self._local_count(draws)
            unit = self.resampled(posterior, count) if posterior.globals else torch.empty(count, 0)
            found = self._draws(self.observe(flux), unit, None, flat=True)["mu"].double()
        return torch.stack([found.mean(0), found.std(0)]).numpy()

    def _local_count(self, most: int) -> int:
        return min(most, max(_LOCAL_PAIRS // self.prior.size, _LEAST_LOCAL_DRAWS))

    def _global_count(self, most: int) -> int:
        return min(most, max(_GLOBAL_PAIRS // self.prior.size, _LEAST_DRAWS))

    def replicas(self, simulator: SurveySimulator, posterior: Posterior, count: int) -> tuple[list[str], Tensor]:
        """Each SN's own normal stands for the fit of its simulations, which would take far longer."""
        data, summariser = self.observe(simulator.survey.points("flux")), self.summariser
        size, population = len(summariser.names), self.prior
        unit = self.resampled(posterior, count)
        values, rows = self.likelihood(data).values(unit[None]), data.rows[0]
        design, target = rows[..., :size], rows[..., -1]
        if SHARED in values:
            target = target - rows[..., size:-1] @ values[SHARED][0].mean(0).double()
        parts = unit.split(max(2**20 // population.size, 1))
        true = torch.cat([summariser.coordinates(population.sample_locals(part)) for part in parts])
        centre, spread = true.mean(0).double(), true.std(0).double()  # the population is the estimates' prior
        scaled = design * spread[:, None]
        gain = spread[..., None] * torch.linalg.solve(scaled.mT @ scaled + torch.eye(size), scaled.mT)
        found = [(centre + (gain @ (target[..., None] - design @ centre[..., None]))[..., 0]).float()[None]]
        for u in true.split(len(parts[0])):
            noisy = torch.einsum("sij,nsj->nsi", design, u - centre) + torch.randn(u.shape)
            found.append((centre + torch.einsum("sij,nsj->nsi", gain, noisy)).float())
        free = [name for name in population.local_names if name != "delta_t"]
        return free, torch.cat(found)[..., [summariser.names.index(name) for name in free]]

    def range_warnings(self, flux: np.ndarray, posterior: Posterior) -> list[str]:
        if self.network is None:
            return []
        (low, high), warnings = self.network.fitted, []
        estimates = self.observe(flux).estimates[0]
        outside = ((estimates < low) | (estimates > high)).any(1)
        if names := [posterior.snids[s] for s in np.flatnonzero(outside)]:
            warnings.append(
                f"{listing(names)}: outside the region that the network was trained for, so it extrapolates. Train on"
                " these data to be safe."
            )
        with seeded("range"):
            drawn = self.prior.sample_locals(self.resampled(posterior, max(2**15 // self.prior.size, 4)))
        for name, least, most in zip(self.summariser.names, *self.network.seen.tolist(), strict=True):
            if (share := float(((drawn[name] < least) | (drawn[name] > most)).float().mean())) > _BEYOND:
                warnings.append(
                    f"The priors put {100 * share:.0f} % of the SNe's {name} beyond the {least:.2f} to {most:.2f} that"
                    " the network was trained on. Run side.train with these priors and data to be safe."
                )
        return warnings

    def nested_models(self, flux: np.ndarray | Tensor, seed: int = 0) -> dict[str, dict[str, Any]]:
        if not self.prior.restrictions:
            return {}
        likelihood = self.likelihood(self.observe(flux))
        with seeded(seed, "nested"):
            return nested_models(likelihood, self.prior, likelihood.with_slope, self._global_count(4096))

    def posterior(
        self, flux: np.ndarray, draws: int = 32768, local_draws: int = 2000, seed: int = 0, distances: bool = True
    ) -> Posterior:
        data, population, count = self.observe(flux), self.prior, self._global_count(draws)
        with seeded(seed, "posterior"):
            many = len(population.globals) > MANY_GLOBALS
            (unit,), (weight,), _ = self.global_draws(data, min(count, _CHAIN_DRAWS) if many else count)
            independent = None
            if many or effective_size(weight) < _POOR_SHARE * len(weight):
                start = ndtri(unit[resample(weight, len(weight))].clamp(1e-12, 1 - 1e-12))
                chains = hamiltonian(self.likelihood(data).with_slope, start, max(count // 8, _CHAIN_DRAWS))
                independent = min(float(effective_sample_size(chains, 1, 0).abs().min()), chains.shape[:2].numel())
                unit, weight = chains.flatten(0, 1), torch.ones(chains.shape[:2].numel(), dtype=torch.float64)
            weight, local = weight / weight.sum(), {}
            if local_draws:
                found = self._draws(data, unit[resample(weight, self._local_count(local_draws))], None)
                local = {name: found[name].numpy() for name in (*population.local_names, *population.added_locals)}
        values = {name: value.numpy() for name, value in population.from_unit(unit).items()}
        result = Posterior(
            values,
            weight.numpy(),
            self.summariser.simulator.survey.snids,
            local,
            independent=independent,
            surveys=self.summariser.simulator.survey.samples,
        )
        return (
            replace(result, distances=self.distances(flux, result, local_draws, seed))
            if local_draws and distances
            else result
        )
