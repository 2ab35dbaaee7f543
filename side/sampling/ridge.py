"""Straightens a curved ridge between two globals, such as Ωm and w, so that a normal approximation fits it.

One of the two leads. As it moves, the other's conditional mode traces a curve, and its conditional width changes. New
coordinates measure the follower from that curve, in units of that width. All other globals are measured from their own
conditional modes. The Jacobian is exact, so the curve affects
only the sampler's speed.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from side.sampling.importance import MANY_GLOBALS
from side.sampling.target import EDGE, Gaussian, Target

_DISTANCES = (0.6, 1.2, 1.8, 2.4, 3.1, 3.9, 5.0)
_NODES = torch.tensor([0.0, *(sign * s for s in _DISTANCES for sign in (-1, 1))], dtype=torch.float64)[:, None]
"""Where the ridge is traced, in deviations of the leader. Between nodes twice as far apart, the spline would miss a
thin ridge by more than its width, and chains would stick there."""
_BULK = 7
"""The first so many nodes hold the bulk of the posterior."""
_TESTED_AT, _WORTH_BENDING = 2.0, 1.0
"""A ridge is straightened if it is higher than the straight line by this many nats, at this many deviations."""
_MOST_BENDS = 2
_TRIAL_DRAWS, _TRIAL_WIDTH = 64, 1.2
"""A bend is kept only if it brings the gradients nearer the normal's, at so many draws that are this much wider."""
_BISECTIONS, _CLIMBS = 14, 20
_ON_CREST = 0.05
"""The climbs end when no step changes the log posterior by this much."""


def _basis(s: Tensor) -> Tensor:
    """The terms of a natural cubic spline through the nodes, for s of shape (..., 1)."""
    return torch.cat([(s - _NODES.T).abs() ** 3, torch.ones_like(s), s], -1)


def _spline_terms(values: Tensor) -> Tensor:
    """The coefficients of `_basis` that pass through values of shape (surveys, nodes, curves)."""
    rows = _basis(_NODES)
    straight_ends = pad(rows[:, -2:].T, (0, 2))
    return torch.linalg.inv(torch.cat([rows, straight_ends]))[:, : len(_NODES)] @ values


@dataclass(frozen=True)
class Bend:
    """Moves the globals and stretches the follower by splines in s, the leader's distance from its mode in deviations.

    Attributes:
        mode: Shape (surveys, 1, globals), as are the next three.
        leader: Picks the leader, and divides by its deviation.
        follower: Picks the follower.
        line: How the normal approximation's mode moves for a unit of s.
        terms: The splines of each global's distance from that line, and of ln of the follower's stretch. Shape
            (surveys, terms, globals + 1).
    """

    mode: Tensor
    leader: Tensor
    follower: Tensor
    line: Tensor
    terms: Tensor

    def _parts(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The follower's distance from the straight line, the curve's distance from it, and ln of the stretch."""
        s = (y - self.mode) @ self.leader.mT
        curve, log_stretch = (_basis(s) @ self.terms).split([y.shape[-1], 1], -1)
        return (y - self.mode - s * self.line) @ self.follower.mT, curve, log_stretch

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The bent coordinates, and ln of the Jacobian."""
        away, curve, log_stretch = self._parts(y)
        return y + curve + self.follower * away * log_stretch.expm1(), log_stretch[..., 0]

    def inverse(self, x: Tensor) -> Tensor:
        away, curve, log_stretch = self._parts(x)
        return x - curve + self.follower * (away - curve @ self.follower.mT) * (-log_stretch).expm1()


@dataclass(frozen=True)
class Straightened:
    """A target in coordinates y, which its bends take to the probits one after another."""

    target: Target
    bends: tuple[Bend, ...] = ()

    def probits(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The probits, and ln of the Jacobian."""
        log_jacobian = 0 * y[..., 0]
        for bend in self.bends:
            y, more = bend.forward(y)
            log_jacobian = log_jacobian + more
        return y, log_jacobian

    def from_probits(self, x: Tensor) -> Tensor:
        for bend in reversed(self.bends):
            x = bend.inverse(x)
        return x

    @torch.enable_grad()
    def log_posterior_with_slope(self, y: Tensor) -> tuple[Tensor, Tensor]:
        x, log_jacobian = self.probits(y := y.detach().requires_grad_())
        value, slope = self.target.log_posterior_with_slope(x.detach())
        return value + log_jacobian.detach(), torch.autograd.grad((x * slope).sum() + log_jacobian.sum(), y)[0]


def straightened(target: Target, normal: Gaussian) -> Straightened:
    """The target with its most curved ridges straightened, given its Laplace approximation."""
    found, covariance, size = Straightened(target), normal.factor @ normal.factor.mT, target.size
    deviation = covariance.diagonal(dim1=1, dim2=2).sqrt()[:, None]
    width = covariance.inverse().diagonal(dim1=1, dim2=2).rsqrt()[:, None]  # of each global, with all others held
    lines = covariance / deviation.mT  # row j: how the mode of all globals follows one deviation of global j
    leaders = torch.arange(size)
    if size > MANY_GLOBALS and target.normal_prior is not None and not target.normal_prior.all():
        leaders = leaders[~target.normal_prior]  # the rest are nearly linear, and each would cost two gradients
    for _ in range(_MOST_BENDS):
        ends = _TESTED_AT * torch.cat([lines[:, leaders], -lines[:, leaders]], 1)
        slopes = found.log_posterior_with_slope(normal.mean + ends)[1]
        # What a Newton step in each follower alone would gain, at the end of each leader's line.
        gain = (slopes * width).square().unflatten(1, (2, -1)).mean(1) / 2 * (1 - torch.eye(size)[leaders])
        most, pair = gain.flatten(1).max(-1)
        if not (most > _WORTH_BENDING).any():
            break
        first, second = (one_hot(place, size).double()[:, None] for place in (leaders[pair // size], pair % size))
        (one, of_one), (other, of_other) = (
            _crest(found, normal.mean, covariance, a @ lines, b, width @ b.mT)
            for a, b in ((first, second), (second, first))
        )
        swap = (of_other < of_one)[:, None, None]  # either may lead, and the better leaves the more normal marginal
        leader, follower = second.where(swap, first), first.where(swap, second)
        line, terms = leader @ lines, _spline_terms(other.where(swap, one))
        bend = Bend(normal.mean, leader / deviation, follower, line, terms)
        bent = Straightened(target, (bend, *found.bends))
        noise = _TRIAL_WIDTH * torch.randn(len(covariance), _TRIAL_DRAWS, size, dtype=covariance.dtype)
        if _mismatch(bent, normal, noise) > _mismatch(found, normal, noise):
            break
        found = bent
    return found


def _mismatch(target: Straightened, normal: Gaussian, z: Tensor) -> Tensor:
    """The mean square of the kicks that the chains would get at some draws of the normal approximation."""
    slope = target.log_posterior_with_slope(normal.mean + z @ normal.factor.mT)[1]
    return (slope @ normal.factor + z).square().mean()


def _crest(
    target: Straightened, mode: Tensor, covariance: Tensor, line: Tensor, follower: Tensor, width: Tensor
) -> tuple[Tensor, Tensor]:
    """The values of a `Bend`'s splines at each node, and the most nats by which the leader's marginal is not normal."""
    away, log_stretch = _trace(target, mode, line, follower, width).split(1, -1)
    straight, stretch = mode + _NODES * line, 1 + follower * log_stretch.expm1()
    crest, height = _climbed(target, straight + away * follower, covariance - line.mT @ line, stretch)
    excess = (height - height[:, :1] + (log_stretch + _NODES.square() / 2)[..., 0])[:, :_BULK]
    curve = crest - straight
    return torch.cat([curve - curve[:, :1], log_stretch], -1), excess.abs().amax(1)


def _climbed(target: Straightened, x: Tensor, covariance: Tensor, stretch: Tensor) -> tuple[Tensor, Tensor]:
    """The conditional modes of all globals near some points, and the log posterior there, by damped Newton steps.

    Args:
        covariance: Of the globals with the leader held, which therefore stays where it is.
        stretch: How much wider each global is at each point than that covariance has it.
    """
    value, slope = target.log_posterior_with_slope(x)
    length = torch.ones_like(x[..., :1])
    for _ in range(_CLIMBS):
        tried = x + length * ((slope * stretch) @ covariance) * stretch
        new_value, new_slope = target.log_posterior_with_slope(tried)
        better = (new_value > value)[..., None]
        if (new_value - value).abs().max() < _ON_CREST:
            break
        x, slope, value = tried.where(better, x), new_slope.where(better, slope), new_value.where(better[..., 0], value)
        length = (1.5 * length).clamp(max=1).where(better, length / 2)
    return x, value


def _trace(target: Straightened, mode: Tensor, line: Tensor, follower: Tensor, width: Tensor) -> Tensor:
    """The follower's distance from the line and ln of its stretch, with all others on the line. Shape (surveys, nodes,
    2).

    Args:
        width: The follower's conditional deviation at the mode, shape (surveys, 1, 1).
    """
    straight = mode + _NODES * line

    def slope(away: Tensor) -> Tensor:
        return target.log_posterior_with_slope(straight + away * follower)[1] @ follower.mT

    away, step = -straight @ follower.mT, EDGE / 2
    for _ in range(_BISECTIONS):
        away, step = away + step * slope(away).sign(), step / 2
    for _ in range(2):  # the curvature over one deviation, which is never wider than the prior's
        width = ((slope(away - width) - slope(away + width)) / (2 * width)).clamp(min=1).rsqrt()
    values = torch.cat([away, width.log()], -1)
    return values - values[:, :1]
