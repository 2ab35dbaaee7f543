"""What the sampler draws from, and what it gives back.

The sampler sees each global as a unit coordinate, its CDF under the prior, and works in the probits x of those. There
the prior is a unit normal, with no bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from side.sampling.report import SamplerReport

EDGE = 7.0
"""The largest probit. Beyond it, a unit coordinate has too few digits left."""


@dataclass(frozen=True)
class Target:
    """The posteriors of several surveys, each of which is the prior times a ratio r.

    Attributes:
        log_ratio: Gives ln r of shape (surveys, draws), at unit coordinates of shape (surveys, draws, globals).
        surveys: How many posteriors there are.
        size: How many globals each has.
        with_slope: Gives ln r and its gradient, if the ratio has one.
        subset: Gives the target of some of the surveys, so that only those need be drawn again.
        normal_prior: Marks the globals whose posterior is nearly normal in the probits as they are, since their prior
            is a whole normal. Shape (globals,).
        log_volume: Gives ln of the volume that the posterior leaves to some globals, as far as the others change it.
            Its shapes are those of `log_ratio`. It need only be rough.
    """

    log_ratio: Callable[[Tensor], Tensor]
    surveys: int
    size: int
    with_slope: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    subset: Callable[[Tensor], "Target"] | None = None
    normal_prior: Tensor | None = None
    log_volume: Callable[[Tensor], Tensor] | None = None

    def for_mode(self) -> "Target":
        """A target whose mode lies in the bulk of this one's posterior.

        A scale that multiplies many globals has its highest density where they overfit the data, and hardly any mass
        there. Adding `log_volume` moves the mode to that of the scale's marginal posterior.
        """
        if (volume := self.log_volume) is None or (with_slope := self.with_slope) is None:
            return self

        @torch.enable_grad()
        def with_volume(unit: Tensor) -> tuple[Tensor, Tensor]:
            (value, slope), more = with_slope(unit), volume(unit := unit.detach().requires_grad_())
            return value + more.detach(), slope + torch.autograd.grad(more.sum() + 0 * unit.sum(), unit)[0]

        return Target(lambda unit: self.log_ratio(unit) + volume(unit), self.surveys, self.size, with_volume)

    def log_posterior(self, x: Tensor) -> Tensor:
        """The log density at some probits, up to a constant."""
        return self.log_ratio(to_unit(x)) - x.square().sum(-1) / 2

    def log_posterior_with_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self.with_slope is not None
        value, slope = self.with_slope(to_unit(x))
        slope = slope * (x.abs() < EDGE)  # beyond it the ratio is held constant
        return value - x.square().sum(-1) / 2, slope * (-x.square() / 2).exp() / math.sqrt(2 * math.pi) - x


def to_unit(x: Tensor) -> Tensor:
    """The unit coordinates of some probits. A trajectory that has diverged to NaN is rejected by its energy."""
    return ndtr(x.nan_to_num(0.0).clamp(-EDGE, EDGE))


class Gaussian(NamedTuple):
    """A normal approximation to each posterior, in the probits: x = mean + factor z, for unit normals z.

    Attributes:
        mean: Shape (surveys, 1, globals).
        factor: A square root of the covariance, shape (surveys, globals, globals).
    """

    mean: Tensor
    factor: Tensor


class Draws(NamedTuple):
    """Weighted draws of several posteriors.

    Attributes:
        unit: Shape (surveys, draws, globals).
        weight: Shape (surveys, draws). Each survey's sum to 1.
        log_mean: ln of the ratio's mean over the prior, shape (surveys,). Subtracting it normalises ln r.
        reports: How well each survey was sampled.
    """

    unit: Tensor
    weight: Tensor
    log_mean: Tensor
    reports: tuple[SamplerReport, ...] = ()


def effective_size(weight: Tensor) -> Tensor:
    """Kish's effective number of draws, for normalised weights along the last axis."""
    return 1 / weight.square().sum(-1)


def resample(weight: Tensor, count: int) -> Tensor:
    """Indices of `count` equally weighted draws, by systematic resampling along the last axis."""
    steps = (torch.arange(count) + torch.rand(*weight.shape[:-1], 1)) / count
    chosen = torch.searchsorted(weight.cumsum(-1), steps.to(weight)).clamp(max=weight.shape[-1] - 1)
    return chosen[..., torch.randperm(count)]
