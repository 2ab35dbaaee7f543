"""Quadrature nodes that follow where a prior and a measurement both have their mass. Nodes run along the first axis."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from side.priors.distributions import quantile

NODES = 24
REACH = 5.0
"""A window ends where the density has fallen as far as a normal's does at this many deviations."""
_TAIL = 3e-7
"""The mass of a general prior that is left out at each end."""


@cache
def _rule(count: int, midpoints: bool) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes in [0, 1], or else the midpoints of equal cells, and ln of their weights."""
    if midpoints:
        return (torch.arange(count) + 0.5) / count, torch.full((count,), -math.log(count))
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return torch.tensor((nodes + 1) / 2).float(), torch.tensor(np.log(weights / 2)).float()


def nodes_in(low: Tensor, high: Tensor, count: int, midpoints: bool = False) -> tuple[Tensor, Tensor]:
    """Nodes between two ends, along a new first axis, and ln of their weights."""
    span = high - low
    nodes, log_weights = (part.to(span).view(-1, *[1] * span.ndim) for part in _rule(count, midpoints))
    return torch.addcmul(low, nodes, span), log_weights + span.clamp(min=1e-30).log()


def window(mean: Tensor, deviation: Tensor, low: Tensor | float, high: Tensor | float) -> tuple[Tensor, Tensor]:
    """The range that holds the mass of a normal which is cut to [low, high]. Its mean may lie outside those ends."""
    centre = mean.clamp(min=low).clamp(max=high)
    beyond, reach = (mean - centre).abs(), REACH * deviation
    half = reach.square() / ((beyond.square() + reach.square()).sqrt() + beyond)
    return (centre - half).clamp(min=low), (centre + half).clamp(max=high)


def bulk(prior: Distribution) -> tuple[Tensor, Tensor]:
    """The ends of all but a negligible part of a prior."""
    tails = torch.tensor([_TAIL, 1 - _TAIL], dtype=torch.float64).view(2, *[1] * len(prior.batch_shape))
    low, high = quantile(prior, tails).detach()
    return low, high


def posterior_nodes(
    prior: Distribution, mean: Tensor, deviation: Tensor, count: int, midpoints: bool = False
) -> tuple[Tensor, Tensor]:
    """Nodes for the integral of a prior times exp(-(x - mean)² / 2 deviation²), and ln of each node's term."""
    low, high = (end.to(mean) for end in bulk(prior))
    x, log_weight = nodes_in(*window(mean, deviation, low, high), count, midpoints)
    density = prior.log_prob(x.clamp(low, high)).to(x).clamp(min=-1e4)
    return x, log_weight + density - ((x - mean) / deviation).square() / 2
