"""Each SN's own grid of δM, A_V and θ1, and the weights that a population gives its nodes.

Every grid is shifted at random, which makes its error as likely positive as negative, for any rule. The SNe's errors
then add in quadrature, as their information does, so their sum does not grow in units of the posterior's width.

Nodes run along the first axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.special import ndtr

from side.integrals.normal import Prior, as_normal
from side.priors.distributions import centre_and_spread, quantile
from side.priors.effect import Index

AXES = {"A_V": (-3.8, 0.3, 28), "theta1": (-3.8, 0.95, 8)}
"""The first node, the step and the count, in normal deviates of the prior. A_V's resolves 0.1 mag at its median."""
_GREY_STEP, _LEAST_GREY = 0.8, 0.04
"""The step of δM in deviations of its prior, and the least such deviation that is allowed for, mag."""
_GREY_REACH = 6.0
"""The grid of δM spans this many deviations each way."""
ROOM = 0.35
"""The grid of δM spans this many magnitudes more, for the population's mean to move in."""
_NARROWEST = 0.6
"""A normal prior is widened to this many steps, since a narrower one would see the grid."""
_LEAST_LOG_WEIGHT = -25.0
"""Smaller weights would make subnormal products, which are slow."""


def quantiles(prior: Prior, deviates: Tensor) -> Tensor:
    """A prior's quantiles at the probabilities of these normal deviates."""
    return (
        quantile(prior, ndtr(deviates)).float()
        if isinstance(prior, Distribution)
        else torch.full(deviates.shape, prior)
    )


class Axis(NamedTuple):
    """The nodes of A_V or θ1, which are evenly spaced in the normal deviates of the prior at the centre.

    Attributes:
        nodes: Shape (nodes, SNe).
        log_width: ln of the interval that each node stands for. For a fixed local, ln of its weight.
    """

    nodes: Tensor
    log_width: Tensor

    @classmethod
    def of(cls, name: str, prior: Prior, size: int) -> "Axis":
        first, step, count = AXES[name]
        deviates = first + step * (torch.arange(count)[:, None] + torch.rand(size, dtype=torch.float64))
        nodes = quantiles(prior, deviates)
        density = prior.log_prob(nodes).float() if isinstance(prior, Distribution) else 0.0
        return cls(nodes, math.log(step / math.sqrt(2 * math.pi)) - deviates.float().square() / 2 - density)

    def masses(self, prior: Prior, index: Index) -> Tensor:
        """The prior mass at each node, shape (nodes, surveys, draws, SNe). It sums to 1 if the grid suits the prior."""
        nodes, log_width = (part[:, None, None, index] for part in self)
        log_mass = log_width + prior.log_prob(nodes).float() if isinstance(prior, Distribution) else log_width
        return log_mass.clamp(_LEAST_LOG_WEIGHT, -_LEAST_LOG_WEIGHT).exp()

    def weights(self, prior: Prior, index: Index) -> Tensor:
        """The nodes' masses, made to sum to 1. The end nodes also stand for the mass that lies beyond them."""
        masses = self.masses(prior, index)
        total, first, last = masses.sum(0), masses[:1], masses[-1:]
        more = 1 + (1 - total).clamp(min=0) / (first + last)
        return torch.cat([first * more, masses[1:-1], last * more]) / total.clamp(min=1)


def grey_nodes(prior: Prior, size: int, room: float) -> Tensor:
    """Evenly spaced nodes of δM, shape (nodes, SNe)."""
    ends = centre_and_spread(prior) if isinstance(prior, Distribution) else torch.tensor([prior, 0.0])
    mean, spread = (part.float().expand(size) for part in ends)
    spread = spread.clamp(min=_LEAST_GREY)
    count = 2 * math.ceil((_GREY_REACH + room / float(spread.min())) / _GREY_STEP)
    return mean + _GREY_STEP * spread * (torch.arange(count)[:, None] + torch.rand(size) - count / 2)


def grey_weights(nodes: Tensor, prior: Prior, shift: Tensor | float) -> Tensor:
    """The weights of those nodes under a prior that is moved fainter by `shift`."""
    if (normal := as_normal(prior)) is None:
        assert isinstance(prior, Distribution)
        log_weight = prior.log_prob(nodes - shift).float().clamp(min=-1e4)
    else:
        variance = normal.variance.float().maximum((_NARROWEST * (nodes[1] - nodes[0])).square())
        log_weight = (nodes - (normal.mean.float() + shift)).square() * (-0.5 / variance)
    return (log_weight - log_weight.detach().amax(0)).clamp(min=_LEAST_LOG_WEIGHT).softmax(0)


def between_nodes(nodes: Tensor, cell: Tensor) -> Tensor:
    """A random value within each of some cells, shape (draws, SNe), for nodes of shape (nodes, SNe)."""
    place = (cell + torch.rand(cell.shape) - 0.5).clamp(0, len(nodes) - 1.001)
    return nodes.gather(0, place.long()).lerp(nodes.gather(0, place.long() + 1), place.frac())
