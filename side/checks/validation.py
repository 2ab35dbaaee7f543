"""Runs a trained estimator on fresh simulations, for its coverage and its calibrated confidence regions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.checks.coverage import Cases, Marginal
from side.checks.regions import Calibration, grid, intervals
from side.inference.sampling import Draws, resample
from side.legacy.estimator import Estimator
from side.legacy.networks.compression import Observation
from side.progress import progress
from side.seeds import seeded
from side.simulator import SurveySimulator

_DRAWS, _LOCAL_DRAWS, _LOCAL_SNE = 1024, 256, 4
_CHECKED_AT = (0.25, 0.5, 0.75)
"""Unit coordinates of the fixed true values at which the regions are checked."""


@dataclass(frozen=True)
class Region:
    """One group's maps over a grid of its parameters.

    Attributes:
        axes: The parameters' values along each side of the grid.
        credibility: γ on the observed data.
        required: The required credibility for 1 and 2 σ, with that as the first dimension.
    """

    axes: list[np.ndarray]
    credibility: np.ndarray
    required: np.ndarray
    levels: tuple[float, float]


@dataclass(frozen=True)
class Validator:
    estimator: Estimator
    simulator: SurveySimulator
    seed: int = 0

    @property
    def groups(self) -> dict[str, list[int]]:
        """The paper's groups, and each global alone."""
        return {
            name: [i] for i, name in enumerate(self.estimator.population.globals)
        } | self.estimator.network.layout.groups

    def _trials(
        self, label: str, count: int, held: dict[int, float] | None = None
    ) -> Iterator[tuple[Observation, Tensor, Tensor, Draws]]:
        """Fresh surveys, their true globals and locals, and their posteriors. `held` fixes unit coordinates."""
        unit = torch.rand(count, len(self.estimator.population.globals))
        for position, value in (held or {}).items():
            unit[:, position] = value
        with progress(None, label, total=count, unit=" surveys") as bar:
            for data, truth, local in self.estimator.trials(self.simulator, unit, block=4):
                yield data, truth, local, self.estimator.global_draws(data, _DRAWS * (1 + truth.shape[1] // 6))
                bar.update(len(truth))

    def _score(self, cases: dict[str, list[Cases]], truth: Tensor, draws: Draws) -> None:
        for name, columns in self.groups.items():
            cases.setdefault(name, []).append(Cases.of(draws.unit[..., columns], draws.weight, truth[:, columns]))

    def coverage(self, count: int) -> dict[str, dict[str, Any]]:
        """P-P curves of every global group, and of every local over a few random SNe of each survey."""
        estimator, cases = self.estimator, dict[str, list[Cases]]()
        with seeded(self.seed, "coverage"):
            for data, truth, local, draws in self._trials("Coverage", count):
                self._score(cases, truth, draws)
                chosen = resample(draws.weight, _LOCAL_DRAWS)
                index = torch.rand(len(truth), estimator.population.size).argsort(-1)[:, :_LOCAL_SNE]
                found = torch.stack(
                    [
                        estimator.local_draws(data.survey(i), draws.unit[i, chosen[i]], index[i])
                        for i in range(len(truth))
                    ]
                )
                found = torch.cat(
                    [local.gather(1, index[..., None].expand(-1, -1, local.shape[-1]))[:, None], found], 1
                )
                unit = self._local_unit(found.transpose(1, 2).flatten(0, 1), index.flatten())
                weight = torch.full((len(unit), _LOCAL_DRAWS), 1 / _LOCAL_DRAWS)
                for i, name in enumerate(estimator.population.local_names):
                    cases.setdefault(name, []).append(Cases.of(unit[:, 1:, [i]], weight, unit[:, 0, [i]]))
        return {name: Cases.join(parts).summary() for name, parts in cases.items()}

    def _local_unit(self, values: Tensor, index: Tensor) -> Tensor:
        """Values (cases, n, locals) through each local's marginal prior CDF, as an average over the globals."""
        population = self.estimator.population
        free = population.from_unit(
            torch.quasirandom.SobolEngine(len(population.globals), True, 0).draw(16)[:, None, None]
        )
        priors = population.conditionals(free, index).values()
        units = [prior.cdf(values[..., i].T.double()).expand(16, -1, -1).mean(0).T for i, prior in enumerate(priors)]
        return torch.stack(units, -1).float()

    def calibrate(self, count: int, held_out: int) -> tuple[dict[str, dict[str, Any]], dict[str, Region]]:
        """Confidence regions for the simulator's own data, with their coverage on `held_out` further simulations."""
        cases: dict[str, list[Cases]] = {}
        with seeded(self.seed, "calibration"):
            for _, truth, _, draws in self._trials("Calibration", count):
                self._score(cases, truth, draws)
            observed = self.estimator.global_draws(self.estimator.observe(self.simulator.survey.points("flux")), 65536)
        found: dict[str, dict[str, Any]] = {}
        regions = {}
        for name, columns in self.groups.items():
            joined = Cases.join(cases[name])
            calibration = Calibration(joined.truth.numpy(), joined.credibility.numpy())
            regions[name] = region = self._region(columns, calibration, observed)
            found[name] = {"levels": region.levels, "simulations": count, "held_out": []}
            if len(columns) == 1:
                edges = self._values(columns[0], np.linspace(0, 1, len(region.credibility) + 1))
                found[name]["intervals"] = [intervals(edges, region.credibility <= limit) for limit in region.required]
            for value in _CHECKED_AT if held_out else ():
                found[name]["held_out"].append(self._check(name, calibration, value, held_out))
        return found, regions

    def _values(self, position: int, unit: np.ndarray) -> np.ndarray:
        return list(self.estimator.population.globals.values())[position].icdf(torch.from_numpy(unit)).numpy()

    def _region(self, columns: list[int], calibration: Calibration, observed: Draws) -> Region:
        points = grid(len(columns))
        flat, shape = points.reshape(-1, len(columns)), points.shape[:-1]
        credibility = Marginal(observed.unit[..., columns], observed.weight).credibility(
            torch.tensor(flat[None]).float()
        )
        axes = [self._values(position, np.unique(flat[:, 0])) for position in columns]
        return Region(
            axes, credibility.view(shape).numpy(), calibration.required(flat).reshape(2, *shape), calibration.levels
        )

    def _check(self, name: str, calibration: Calibration, value: float, count: int) -> dict[str, Any]:
        columns, parts = self.groups[name], []
        with seeded(self.seed, "held out", name, value):
            for _, truth, _, draws in self._trials(f"Checking {name} at {value}", count, dict.fromkeys(columns, value)):
                parts.append(
                    Marginal(draws.unit[..., columns], draws.weight).credibility(truth[:, None, columns])[:, 0]
                )
        credibility = torch.cat(parts).numpy()
        return {
            "truth": [float(self._values(position, np.array(value))) for position in columns],
            "simulations": count,
            "coverage": calibration.coverage(np.full(len(columns), value), credibility),
            "uncalibrated": [float((credibility <= level).mean()) for level in calibration.levels],
        }
