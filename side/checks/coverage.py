"""Tests of a posterior's coverage (Karchev et al. 2024, appendix A).

Everything is in unit coordinates, where the prior is uniform and the ratio is the posterior density.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

_BINS = {1: 64, 2: 40}
LEVELS = np.linspace(0, 1, 101)


class Marginal:
    """Smoothed marginal densities of several posteriors, in one or two dimensions.

    The smoothing only orders points by their ratio. Any order that depends on the data alone gives a uniform
    credibility for an exact posterior, so it cannot hide or cause a fault of coverage.

    Args:
        unit: Draws, shape (batch, draws, dimensions).
        weight: Normalised, shape (batch, draws).
    """

    def __init__(self, unit: Tensor, weight: Tensor) -> None:
        size, self.bins = unit.shape[-1], _BINS[unit.shape[-1]]
        mean = weight[:, None] @ unit
        deviation = (weight[:, None] @ (unit - mean).square()).sqrt().clamp(min=1e-7)
        self.low = (mean - 5 * deviation).clamp(min=0)
        self.step = ((mean + 5 * deviation).clamp(max=1) - self.low) / self.bins
        position = (unit - self.low) / self.step
        inside = ((position >= 0) & (position <= self.bins)).all(-1)
        cell = position.long().clamp(0, self.bins - 1)
        flat = cell[..., 0] if size == 1 else cell[..., 0] * self.bins + cell[..., 1]
        mass = (
            unit.new_zeros(len(unit), self.bins**size)
            .scatter_add_(1, flat, weight * inside)
            .view(len(unit), self.bins, -1)
        )
        bandwidth = weight.square().sum(-1)[:, None, None] ** (1 / (size + 4)) * deviation / self.step
        offsets = torch.arange(self.bins)[:, None] - torch.arange(self.bins)
        # Rows that sum to 1 keep the density right at the prior's edges.
        kernels = [(-(offsets / bandwidth[..., [i]]).square().clamp(max=100) / 2).softmax(-1) for i in range(size)]
        smooth = kernels[0] @ mass if size == 1 else kernels[0] @ mass @ kernels[1].mT
        self.grid = smooth / self.step.prod(-1, keepdim=True)
        self.weight, self.at_draws = weight, self.density(unit)

    def density(self, unit: Tensor) -> Tensor:
        """At points of shape (batch, n, dimensions). Beyond the grid it is zero."""
        position = 2 * (unit - self.low) / (self.step * self.bins) - 1
        across = position[..., 1] if unit.shape[-1] == 2 else torch.zeros_like(position[..., 0])
        where = torch.stack([across, position[..., 0]], -1)[:, None]
        found = torch.nn.functional.grid_sample(self.grid[:, None], where, padding_mode="border", align_corners=False)
        # The faint slope breaks ties in the flat half-cell at each edge.
        return (
            found[:, 0, 0] * (position.abs() <= 1 + 1e-4).all(-1) * (1 - 1e-4 * position.square().sum(-1).clamp(max=2))
        )

    def credibility(self, unit: Tensor) -> Tensor:
        """γ: the posterior mass that the ratio prefers to each point (eq. A1). Shape (batch, n)."""
        height = self.density(unit)
        if unit.shape[1] == 1:
            return (self.weight * (self.at_draws > height)).sum(-1, keepdim=True)
        ordered, order = self.at_draws.sort(-1)
        below = torch.nn.functional.pad(self.weight.gather(1, order).cumsum(-1), (1, 0))
        return (1 - below.gather(1, torch.searchsorted(ordered, height, right=True))).clamp(0, 1)

    def information(self) -> Tensor:
        """The Kullback-Leibler divergence of each posterior from the prior, nats. Smoothing lowers it slightly."""
        return (self.weight * self.at_draws.clamp(min=1e-3).log()).sum(-1)


def tarp(unit: Tensor, weight: Tensor, truth: Tensor) -> Tensor:
    """The posterior mass nearer than the truth to a random point (Lemos et al. 2023). Uniform if it is exact."""
    anchor = torch.rand_like(truth)
    return (weight * ((unit - anchor).square().sum(-1) < (truth - anchor).square().sum(-1))).sum(-1)


def pp_curve(credibility: np.ndarray, level: float = 0.01) -> dict[str, Any]:
    """The distribution function at `LEVELS`, its largest distance from the diagonal, and the band of that."""
    deviation = float(stats.kstest(credibility, "uniform", method="asymp").statistic)
    band = float(stats.kstwo.isf(level, len(credibility)))
    curve = np.searchsorted(np.sort(credibility), LEVELS, side="right") / len(credibility)
    return {
        "max_deviation": deviation,
        "band": band,
        "cases": len(credibility),
        "passed": deviation <= band,
        "curve": curve.round(4).tolist(),
    }


@dataclass(frozen=True)
class Cases:
    """For one group of parameters, a row for each simulation: its truth, and how its posterior did."""

    truth: Tensor
    credibility: Tensor
    tarp: Tensor
    information: Tensor

    @classmethod
    def of(cls, unit: Tensor, weight: Tensor, truth: Tensor) -> "Cases":
        """Score weighted draws (batch, draws, dimensions) against true values (batch, dimensions)."""
        marginal = Marginal(unit, weight)
        return cls(
            truth,
            marginal.credibility(truth[:, None])[:, 0],
            tarp(unit, weight, truth[:, None]),
            marginal.information(),
        )

    @classmethod
    def join(cls, parts: list["Cases"]) -> "Cases":
        return cls(*(torch.cat(column) for column in zip(*(vars(part).values() for part in parts), strict=True)))

    def summary(self, level: float = 0.01) -> dict[str, Any]:
        """Both tests, and the information gained, since the prior itself would pass them."""
        found, second = pp_curve(self.credibility.numpy(), level), pp_curve(self.tarp.numpy(), level)
        return found | {
            "passed": found["passed"] and second["passed"],
            "information": float(self.information.mean()),
            "tarp": second,
        }
