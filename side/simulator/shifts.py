"""How the effects move each point's magnitude, as a linear model.

    Δm = held + Σ_j x_j(Θ) pattern_j + Σ_k n_k slope_k

x are a few coordinates that all SNe share, and n are an SN's own unit normals. Zero points are such coordinates as
they stand. Any other dependence on the globals is spanned by the patterns that it makes over its prior.
"""

import copy
from collections.abc import Mapping

import numpy as np
import torch
from scipy.linalg import qr
from torch import Tensor

from side.priors import Population
from side.priors.distributions import centre_and_spread

_TOLERANCE = 1e-4
"""Patterns that move the points by less than this, mag rms, are left out."""
_SPARE_DRAWS = 48
"""From the prior, beyond two for each global. They bound how many patterns can be found."""


class Shifts:
    """The effects of a population on fluxes, about the values `at`, or else its globals' medians.

    Attributes:
        held: Shape (points,), mag.
        patterns: Shape (points, shared coordinates).
        slopes: Shape (points, nuisances).
    """

    def __init__(self, population: Population, points: int, at: Mapping[str, float] | None = None) -> None:
        self.population, self.points = population, points
        self.at = {name: value[None] for name, value in population.typical().items()}
        self.at |= {k: torch.tensor([v], dtype=torch.float64) for k, v in (at or {}).items() if k in self.at}
        self.held = self.magnitudes(self.at)[0]
        steps = torch.eye(population.nuisances)
        self.slopes = ((self.magnitudes(self.at, steps) - self.magnitudes(self.at, -steps)) / 2).T
        self.linear = set(population.direct) <= {name for effect in population.effects for name in effect.pure_shifts}
        self.patterns = self._linear_patterns() if self.linear else self._spanning_patterns()

    def magnitudes(self, free: Mapping[str, Tensor], normals: Tensor | None = None) -> Tensor:
        """Δm of shape (draws, points), for globals of shape (draws,) and normals (draws, nuisances) in every SN."""
        population = self.population
        draws = max(map(len, free.values()), default=1) if normals is None else len(normals)
        normals = torch.zeros(draws, population.nuisances) if normals is None else normals
        values = population.constants(draws) | {name: value.expand(draws) for name, value in free.items()}
        total = torch.zeros(draws, self.points)
        shares = normals.split([effect.nuisances for effect in population.effects], -1) if population.effects else ()
        for effect, own in zip(population.effects, shares, strict=True):
            if draws and (found := effect.magnitudes(values, own[:, None].expand(-1, population.size, -1))) is not None:
                total = total + found.float()
        return total

    def at_points(self, rows: np.ndarray) -> "Shifts":
        """The same shifts for a cadence whose points are like these of the survey's."""
        other = copy.copy(self)
        other.held, other.slopes, other.patterns = self.held[rows], self.slopes[rows], self.patterns[rows]
        return other

    def _linear_patterns(self) -> Tensor:
        names = self.population.direct
        self._steps = torch.tensor([float(centre_and_spread(self.population.whole[name])[1]) for name in names])
        if not names:
            return torch.zeros(self.points, 0)
        moved = {name: self.at[name] + step for name, step in zip(names, self._steps.diag(), strict=True)}
        return (self.magnitudes(self.at | moved) - self.held).T

    def _spanning_patterns(self) -> Tensor:
        population = self.population
        sobol = torch.quasirandom.SobolEngine(len(population.globals), scramble=True, seed=0)
        unit = sobol.draw(2 * len(population.direct) + _SPARE_DRAWS)
        drawn = {name: population.whole[name].icdf(unit[:, i].double()) for i, name in enumerate(population.globals)}
        changes = (self.magnitudes(drawn) - self.held).double()
        squares, mixtures = torch.linalg.eigh(changes @ changes.T / changes.numel())
        patterns = mixtures[:, squares > _TOLERANCE**2].T @ changes / len(changes) ** 0.5
        pivots = qr(patterns.numpy(), mode="r", pivoting=True)[1][: len(patterns)] if len(patterns) else []
        self._probes = torch.tensor(pivots).long()
        self._from_probes = patterns[:, self._probes].inverse()
        return patterns.T.float()

    def __call__(self, free: Mapping[str, Tensor]) -> Tensor:
        """x of shape (..., shared coordinates), for globals of shape (...)."""
        if self.linear:
            return torch.stack([free[name] - self.at[name][0] for name in self.population.direct], -1) / self._steps
        shape = next(iter(free.values())).shape
        changes = self.magnitudes({name: value.flatten() for name, value in free.items()})[:, self._probes]
        return ((changes - self.held[self._probes]).double() @ self._from_probes).view(*shape, -1)
