"""Runs a trained estimator on fresh simulations, for its pulls, its coverage and its calibrated confidence regions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal
from torch.special import ndtr, ndtri

from side.checks.coverage import Cases, Marginal
from side.checks.pulls import TESTS, Pulls
from side.checks.regions import Calibration, grid, intervals
from side.inference.interface import Data, RatioEstimator
from side.inference.posterior import Posterior
from side.priors.parameters import groups_of
from side.progress import progress
from side.sampling.sampler import ROUGH, r_hat_limit
from side.sampling.target import Draws, resample
from side.seeds import seeded
from side.simulator import SurveySimulator

_DRAWS, _LOCAL_DRAWS = 512, 512
_NEAR = 1.5
"""The width of the prior near a run's result, in units of its posterior's."""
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
class Findings:
    """What some trials showed, by group of parameters and by parameter."""

    cases: dict[str, Cases]
    pulls: dict[str, Pulls]
    classes: Tensor | None = None
    """Each object's probability of being a normal Ia and whether it is one, shape (2, objects)."""
    trials: int = 0
    unconverged: int = 0
    """How many of the trials' posteriors failed the sampler's own checks."""

    @property
    def tests(self) -> int:
        return 2 * len(self.cases) + TESTS * len(self.pulls)


class Validator:
    """Tests an estimator with its prior cut to the box that it was trained in."""

    def __init__(self, estimator: RatioEstimator, simulator: SurveySimulator, seed: int = 0) -> None:
        self.estimator, self.simulator, self.seed = estimator.truncated(), simulator, seed

    @property
    def groups(self) -> dict[str, list[int]]:
        """The paper's groups, and each global alone."""
        names = list(self.estimator.population.globals)
        return {name: [i] for i, name in enumerate(names)} | groups_of(names)

    def _trials(self, label: str, unit: Tensor) -> Iterator[tuple[Data, Tensor, Tensor, Draws]]:
        """Fresh surveys at these globals, with their true globals and locals, and their posteriors."""
        with progress(None, label, total=len(unit), unit=" surveys", disable=not label) as bar:
            for data, truth, local in self.estimator.trials(self.simulator, unit, block=4):
                yield data, truth, local, self.estimator.global_draws(data, _DRAWS * (1 + truth.shape[1] // 6))
                bar.update(len(truth))

    def _from_box(self, count: int, held: dict[int, float] | None = None) -> Tensor:
        """Unit coordinates from the prior, of which `held` fixes some."""
        unit = torch.rand(count, len(self.estimator.population.globals))
        for position, value in (held or {}).items():
            unit[:, position] = value
        return unit

    def _score(self, cases: dict[str, list[Cases]], truth: Tensor, draws: Draws) -> None:
        for name, columns in self.groups.items():
            found = Cases.of(draws.unit[..., columns].float(), draws.weight.float(), truth[:, columns].float())
            cases.setdefault(name, []).append(found)

    def _pull(self, pulls: dict[str, list[Pulls]], truth: Tensor, draws: Draws) -> None:
        population = self.estimator.population
        values, true = population.from_unit(draws.unit), population.from_unit(truth)
        for name in population.globals:
            pulls.setdefault(name, []).append(Pulls.of(values[name], draws.weight, true[name]))

    def _locals(self, data: Data, local: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        """One random SN of each survey, so that the cases are independent: its truth and then its draws, and which."""
        chosen, index = resample(draws.weight, _LOCAL_DRAWS), torch.randint(local.shape[1], (len(local),))
        if local.isnan().any():  # a contaminant has no locals
            index = (local[..., 0].isfinite() + 1e-30).multinomial(1)[:, 0]
        found = [
            torch.cat(
                [local[i, [s]], self.estimator.local_draws(data.survey(i), draws.unit[i, chosen[i]], s[None])[:, 0]]
            )
            for i, s in enumerate(index)
        ]
        normal = local[torch.arange(len(local)), index, 0].isfinite()
        return torch.stack(found)[normal], index[normal]

    def examine(self, count: int, near: Posterior | None = None, label: str = "", with_locals: bool = True) -> Findings:
        """Trials over the box, or near a posterior.

        There, truths come from a normal around it, and each trial's draws are reweighted to that prior. Credibilities
        are then left out.
        """
        names = self.estimator.population.local_names if with_locals else []
        cases: dict[str, list[Cases]] = {}
        pulls: dict[str, list[Pulls]] = {}
        classes, unconverged = [], 0
        with seeded(self.seed, "coverage" if near is None else "near"):
            prior = None if near is None else self._prior_near(near)
            unit = self._from_box(count) if prior is None else ndtr(prior.sample((count,))).float()
            for data, truth, local, draws in self._trials(label, unit):
                if prior is None:
                    self._score(cases, truth, draws)
                else:
                    x = ndtri(draws.unit.double().clamp(1e-7, 1 - 1e-7))
                    log_weight = draws.weight.log() + prior.log_prob(x) + x.square().sum(-1) / 2
                    draws = draws._replace(weight=log_weight.softmax(-1))
                self._pull(pulls, truth, draws)
                unconverged += sum(bool(report.faults(ROUGH / 2, r_hat_limit(ROUGH))) for report in draws.reports)
                if local.shape[-1] and (p_ia := self.estimator.normal_chance(data, draws)) is not None:
                    classes.append(torch.stack([p_ia, local[..., 0].isfinite()]).flatten(1))
                if not names or not local.isfinite().any():
                    continue
                found, index = self._locals(data, local, draws)
                in_prior, weight = (
                    self._local_unit(found, index),
                    torch.full((len(found), _LOCAL_DRAWS), 1 / _LOCAL_DRAWS),
                )
                for i, name in enumerate(names):
                    pulls.setdefault(name, []).append(Pulls.of(found[:, 1:, i], weight, found[:, 0, i]))
                    if prior is None:
                        cases.setdefault(name, []).append(Cases.of(in_prior[:, 1:, [i]], weight, in_prior[:, 0, [i]]))
        return Findings(
            {k: Cases.join(v) for k, v in cases.items()},
            {k: Pulls.join(v) for k, v in pulls.items()},
            torch.cat(classes, 1) if classes else None,
            count,
            unconverged,
        )

    def _prior_near(self, posterior: Posterior) -> MultivariateNormal:
        """In the probits of the unit coordinates, and never wider than the box's own prior."""
        x = ndtri(self.estimator.resampled(posterior, 4096).double().clamp(1e-4, 1 - 1e-4))
        variances, axes = torch.linalg.eigh(x.T.cov().view(x.shape[1], -1) * _NEAR**2)
        return MultivariateNormal(x.mean(0), axes * variances.clamp(1e-12, 1) @ axes.T)

    def coverage(self, count: int) -> dict[str, dict[str, Any]]:
        """P-P curves of every global group and of every local, which an exact estimator passes 99 times in 100."""
        cases = self.examine(count, label="Coverage").cases
        return {name: found.summary(0.01 / 2 / len(cases)) for name, found in cases.items()}

    def _local_unit(self, values: Tensor, index: Tensor) -> Tensor:
        """Values (cases, n, locals) through each local's marginal prior CDF, as an average over the globals."""
        population = self.estimator.population
        free = population.from_unit(
            torch.quasirandom.SobolEngine(len(population.globals), True, 0).draw(16)[:, None, None]
        )
        priors = population.conditionals(free, index).values()
        units = [prior.cdf(values[..., i].T.double()).expand(16, -1, -1).mean(0).T for i, prior in enumerate(priors)]
        return torch.stack(units, -1).float()

    def calibrate(
        self, count: int, held_out: int, known: dict[str, Cases] | None = None
    ) -> tuple[dict[str, dict[str, Any]], dict[str, Region]]:
        """Confidence regions for the simulator's own data, with their coverage on `held_out` further simulations.

        Args:
            known: Cases from the box, to add to the `count` new ones.
        """
        cases = {name: [found] for name, found in (known or {}).items()}
        with seeded(self.seed, "calibration"):
            for _, truth, _, draws in self._trials("Calibration", self._from_box(count)) if count else ():
                self._score(cases, truth, draws)
            draws = self.estimator.global_draws(self.estimator.observe(self.simulator.survey.points("flux")), 32768)
            observed = draws._replace(unit=draws.unit.float(), weight=draws.weight.float())
        found: dict[str, dict[str, Any]] = {}
        regions = {}
        for name, columns in self.groups.items():
            joined = Cases.join(cases[name])
            calibration = Calibration(joined.truth.numpy(), joined.credibility.numpy())
            regions[name] = region = self._region(columns, calibration, observed)
            found[name] = {"levels": region.levels, "simulations": len(joined.truth), "held_out": []}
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
            unit = self._from_box(count, dict.fromkeys(columns, value))
            for _, truth, _, draws in self._trials(f"Checking {name} at {value}", unit):
                parts.append(
                    Marginal(draws.unit[..., columns].float(), draws.weight.float()).credibility(
                        truth[:, None, columns]
                    )[:, 0]
                )
        credibility = torch.cat(parts).numpy()
        return {
            "truth": [float(self._values(position, np.array(value))) for position in columns],
            "simulations": count,
            "coverage": calibration.coverage(np.full(len(columns), value), credibility),
            "uncalibrated": [float((credibility <= level).mean()) for level in calibration.levels],
        }
