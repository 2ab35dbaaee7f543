"""New unit coordinates for globals whose posterior is much narrower than their prior, and may touch its bound.

In the prior's own probit, a posterior that reaches a bound, as σ_R's does at zero, has a narrow bulk and then a tail as
wide as the prior. Chains cross such a tail slowly. So each of these globals is instead measured by its CDF under a
distribution that is a little wider than its posterior, and cut at the same bounds. The ratio is divided by that
distribution's density, which leaves the posterior exactly as it was.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from side.sampling.target import Gaussian, Target, to_unit

_WIDENING = 1.5
"""The narrowed prior's core is a normal that is this much wider than the Laplace approximation."""
_CORE = 2.5
"""Beyond this many of the core's deviations it spreads exponentially, so the sampler reaches 30 of the posterior's."""
_CLEAR = 8.0
"""A global that lies so many deviations from both of its bounds keeps its probit, which is nearly linear there. A new
coordinate would bend any tight ridge that it shares with others, such as that of M_offset and the SED."""
_TINY = 1e-15


@dataclass(frozen=True)
class Narrowing:
    """A change of coordinates that narrows each global's prior to about its posterior, and leaves that posterior exact.

    The narrowed prior of a unit coordinate is mean + deviation · a sinh(z / a) for a normal z, cut to [0, 1].

    Attributes:
        mean: Shape (surveys, 1, globals), as is `deviation`.
        untouched: Marks the globals that keep their coordinates, shape (globals,).
    """

    mean: Tensor
    deviation: Tensor
    untouched: Tensor

    @classmethod
    def on(cls, target: Target, normal: Gaussian) -> "Narrowing":
        """Around a target's Laplace approximation."""
        deviation = normal.factor.norm(dim=-1)[:, None] * _density(normal.mean)
        mean = to_unit(normal.mean)
        untouched = (mean.minimum(1 - mean) > _CLEAR * deviation).all(0)[0]
        untouched = untouched if target.normal_prior is None else untouched | target.normal_prior
        return cls(mean, _WIDENING * deviation, untouched)

    def _ends(self) -> tuple[Tensor, Tensor]:
        """The narrowed prior's mass below zero, and between zero and one."""
        below, within = (ndtr(_CORE * ((end - self.mean) / self.deviation / _CORE).asinh()) for end in (0, 1))
        return below, within - below

    def to_prior(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The prior's unit coordinates from the new ones, and ln of each one's derivative."""
        below, mass = self._ends()
        z = ndtri((below + mass * unit).clamp(_TINY, 1 - _TINY))
        found = (self.mean + self.deviation * _CORE * (z / _CORE).sinh()).clamp(_TINY, 1 - _TINY)
        log_slope = (self.deviation * mass * (z / _CORE).cosh() / _density(z)).log()
        return unit.where(self.untouched, found), log_slope * ~self.untouched

    def carry(self, normal: Gaussian) -> Gaussian:
        """The Laplace approximation that it was made from, in the probits of the new coordinates."""
        below, mass = self._ends()
        mean = ndtri((0.5 - below) / mass)
        stretch = _density(normal.mean) * _density(0 * mean) / (self.deviation * mass * _density(mean))
        return Gaussian(normal.mean.where(self.untouched, mean), stretch.where(~self.untouched, 1.0).mT * normal.factor)

    def apply(self, target: Target) -> Target:
        """The same posteriors, in the new coordinates."""

        def log_ratio(unit: Tensor) -> Tensor:
            found, log_slope = self.to_prior(unit)
            return target.log_ratio(found) + log_slope.sum(-1)

        @torch.enable_grad()
        def with_slope(unit: Tensor) -> tuple[Tensor, Tensor]:
            assert target.with_slope is not None
            found, log_slope = self.to_prior(unit := unit.detach().requires_grad_())
            value, slope = target.with_slope(found.detach())
            return value + log_slope.detach().sum(-1), torch.autograd.grad((found * slope + log_slope).sum(), unit)[0]

        def subset(rows: Tensor) -> Target:
            assert target.subset is not None
            return Narrowing(self.mean[rows], self.deviation[rows], self.untouched).apply(target.subset(rows))

        def log_volume(unit: Tensor) -> Tensor:
            assert target.log_volume is not None
            return target.log_volume(self.to_prior(unit)[0])

        parts = {"subset": target.subset and subset, "log_volume": target.log_volume and log_volume}
        return replace(target, log_ratio=log_ratio, with_slope=with_slope, **parts)  # type: ignore[arg-type]


def _density(z: Tensor) -> Tensor:
    return (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
