"""Integrates a normal likelihood against normal priors, one named coordinate at a time.

A prior that is not normal gets a stand-in: the normal factor that gives the SN's posterior the same mass, mean and
variance as the true prior does. That is one step of expectation propagation (Minka 2001), and is approximate.

Coordinates run along the first axes of a tensor. All other axes broadcast.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from side.integrals.nodes import NODES, posterior_nodes
from side.priors.distributions import Truncated, limits

Prior = Distribution | float
"""A local's distribution. A number stands for a fixed value."""


class Factor(NamedTuple):
    """exp(log_mass) N(mean, variance): a normal prior, a fixed value, or another prior's stand-in."""

    mean: Tensor
    variance: Tensor
    log_mass: Tensor | float = 0.0


class Quadratic(NamedTuple):
    """A log likelihood constant + pull·u - u·precision·u / 2, in double precision.

    Attributes:
        names: The coordinates u, of which there are D.
        precision: Shape (D, D, ...).
        pull: The gradient at u = 0, shape (D, ...).
        constant: The value at u = 0, shape (...).
    """

    names: tuple[str, ...]
    precision: Tensor
    pull: Tensor
    constant: Tensor

    @classmethod
    def of(cls, names: tuple[str, ...], design: Tensor, target: Tensor) -> "Quadratic":
        """-|design u - target|² / 2, for shapes (..., rows, D) and (..., rows)."""
        design, target = design.double(), target.double()
        precision = (design.mT @ design).movedim((-2, -1), (0, 1)).contiguous()
        return cls.of_terms(names, precision, design.movedim((-2, -1), (0, 1)), target.movedim(-1, 0))

    @classmethod
    def of_terms(cls, names: tuple[str, ...], precision: Tensor, design: Tensor, target: Tensor) -> "Quadratic":
        """`of` with a known precision, for shapes (D, D, ...), (rows, D, ...) and (rows, ...)."""
        return cls(names, precision, (design * target[:, None]).sum(0), -target.square().sum(0) / 2)

    def plus_along(self, direction: Tensor, origin: Tensor, slope: Tensor, curvature: Tensor | None) -> "Quadratic":
        """With slope y - curvature y² / 2 added, for y = direction·(u - origin). Those two have shape (D, ...)."""
        start = (direction * origin).sum(0)
        if curvature is None:
            return self._replace(pull=self.pull + slope * direction, constant=self.constant - slope * start)
        pull = torch.addcmul(slope, curvature, start)
        return Quadratic(
            self.names,
            torch.addcmul(self.precision, direction[:, None] * direction, curvature),
            torch.addcmul(self.pull, direction, pull),
            torch.addcmul(self.constant, start, slope + pull, value=-0.5),
        )

    def plus(self, name: str, pull: Tensor, precision: Tensor) -> "Quadratic":
        """With pull x - precision x² / 2 added, where x is one coordinate."""
        own = torch.tensor([each == name for each in self.names], device=pull.device).view(-1, *[1] * pull.ndim)
        return self._replace(precision=self.precision + own[:, None] * own * precision, pull=self.pull + own * pull)

    def sheared(self, name: str, slopes: Mapping[str, Tensor]) -> "Quadratic":
        """The likelihood in new coordinates, in which one coordinate is counted from Σ slope × other coordinate."""
        place, precision, pull = self.names.index(name), self.precision, self.pull
        shape = torch.broadcast_shapes(*(slope.shape for slope in slopes.values()), (1,) * (pull.ndim - 1))
        along = torch.stack([slopes.get(each, torch.zeros(())).double().expand(shape) for each in self.names])
        precision = torch.addcmul(precision, along[:, None], precision[place])
        precision = torch.addcmul(precision, precision[:, place, None], along)
        return self._replace(precision=precision, pull=torch.addcmul(pull, along, pull[place]))

    def integrate_first(self, factor: Factor) -> "Quadratic":
        """Integrate the first coordinate against a normal factor, which leaves a quadratic in the others."""
        mean, variance, log_mass = factor
        sizes = [1, len(self.names) - 1]  # the gradient of a split is far quicker than that of slices
        ((row,), rest), ((first,), others) = self.precision.split(sizes), self.pull.split(sizes)
        (own,), cross = row.split(sizes)
        slope = first - own * mean
        shrinkage = 1 + own * variance
        posterior_variance = variance / shrinkage
        gain = mean * (first + slope) + posterior_variance * slope.square() - shrinkage.log()
        return Quadratic(
            self.names[1:],
            torch.addcmul(rest[:, 1:], cross[:, None], cross * -posterior_variance),
            torch.addcmul(others, cross, torch.addcmul(mean, posterior_variance, slope), value=-1),
            self.constant + log_mass + gain / 2,
        )


def as_normal(prior: Prior) -> Factor | None:
    """The factor of a normal prior or of a fixed value, and None for any other prior."""
    if not isinstance(prior, Distribution):
        return Factor(torch.tensor(prior, dtype=torch.float64), torch.zeros((), dtype=torch.float64))
    whole = isinstance(prior, Truncated) and all(
        not isinstance(end, Tensor) and math.isinf(end) for end in limits(prior)
    )
    base = prior.base if whole else prior  # type: ignore[attr-defined]
    return Factor(base.loc.double(), base.scale.double().square()) if isinstance(base, Normal) else None


def stand_in(prior: Prior, mean: Tensor, deviation: Tensor) -> Factor:
    """The factor of any prior, for a coordinate that the data alone put at mean ± deviation."""
    if (normal := as_normal(prior)) is not None:
        return normal
    assert isinstance(prior, Distribution)
    x, log_terms = posterior_nodes(prior, mean, deviation, 2 * NODES)
    weight = log_terms.softmax(0)
    centre = (weight * x).sum(0)
    spread = (weight * (x - centre).square()).sum(0).clamp(min=1e-12)
    variance = 1 / (1 / spread - deviation**-2).clamp(min=1e-6 / spread)
    middle = centre + variance * (centre - mean) / deviation.square()
    total = variance + deviation.square()
    own_mass = (deviation.square() / total).log() / 2 - (middle - mean).square() / total / 2
    return Factor(middle, variance, log_terms.logsumexp(0) - own_mass)
