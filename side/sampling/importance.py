"""Weighted draws from prior × ratio, by adaptive importance sampling. It also gives the evidence.

Draws from the prior itself would be wasted: in four dimensions a posterior fills under 1 % of even a tight box.
The proposal is a Student t in the probits, moved to the weighted draws' mean and covariance until it settles. If it
still fits poorly it is then bent along its longest axis, to follow a curved ridge such as that of Ωm and w. The weights
correct for the proposal exactly.
"""

import math
from typing import NamedTuple

import torch
from scipy.special import gammaincinv
from torch import Tensor
from torch.special import ndtri

from side.progress import progress
from side.sampling.target import Draws, Gaussian, Target, effective_size, to_unit

MANY_GLOBALS = 12
"""Beyond this, a whole covariance needs too many draws to adapt, and importance sampling wastes most of its draws."""
_DEGREES = 3
"""The proposal's degrees of freedom. Such heavy tails cover the funnel between μ_R and σ_R. With many globals it has as
many degrees as there are globals, or its tails would take most of the draws."""
_ADAPT_DRAWS = 1024
"""The draws in one step of adaptation, for every four globals."""
_MOST_RESCALED = 96
"""With more globals than this, stretching the proposal would cost more draws than are then weighed."""
_MOST_STEPS = 40
_STRAIGHT_STEPS, _BENDING_STEPS = 3, 3
"""Steps before any bending, and the most bent ones after every posterior has been found."""
_DRAWS_AT_ONCE, _LEAST_TICKS = 2048, 16
"""Draws in one call of the ratio. They are fewer under a progress bar, so that it moves at least this often."""


def _student(draws: int, size: int) -> tuple[Tensor, Tensor]:
    """Quasi-random draws from a standard Student t, and their log density plus (size / 2) ln 2π."""
    degrees = _DEGREES if size <= MANY_GLOBALS else size
    sobol = torch.quasirandom.SobolEngine(size + 1, scramble=True, seed=int(torch.randint(2**31, ())))
    uniform = sobol.draw(draws).clamp(1e-7, 1 - 1e-7)
    chi_square = 2 * torch.from_numpy(gammaincinv(degrees / 2, uniform[:, size:].numpy())).float()
    t = ndtri(uniform[:, :size]) * (degrees / chi_square).sqrt()
    constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2) - size / 2 * math.log(degrees / 2)
    return t, constant - (degrees + size) / 2 * (t.square().sum(-1) / degrees).log1p()


def _tempered(log_weight: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Weights raised to the largest power of 1/2 that leaves `least` effective draws, and whether that power is 1."""
    weight = log_weight.softmax(-1)
    untouched = effective_size(weight) >= least
    for _ in range(40):
        if not (poor := effective_size(weight) < least).any():
            break
        log_weight = log_weight.where(~poor[:, None], log_weight / 2)
        weight = log_weight.softmax(-1)
    return weight, untouched


class _Proposal(NamedTuple):
    """Maps standard draws t to probits x = y + curves(s) · bend, where y = mean + factor · t and s = (y - mean) · axis.

    The bend is at right angles to the axis, so it changes no volume and adds nothing to the Jacobian.
    """

    mean: Tensor
    factor: Tensor
    axis: Tensor
    bend: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        offset = t.to(self.factor) @ self.factor.mT
        return self.mean + offset + _curves(offset @ self.axis) @ self.bend

    @classmethod
    def fit(cls, x: Tensor, weight: Tensor, bent: bool) -> "_Proposal":
        """The proposal that matches some weighted draws, of shape (surveys, draws, globals)."""
        dtype, x, weight = x.dtype, x.double(), weight[..., None].double()

        def centred(values: Tensor) -> Tensor:
            return values - weight.mT @ values

        offset, axis, bend = centred(x), x.new_zeros(len(x), x.shape[-1], 1), x.new_zeros(len(x), 2, x.shape[-1])
        if bent:
            values, vectors = torch.linalg.eigh((offset * weight).mT @ offset)
            axis = vectors[..., -1:] / values[:, -1:, None].clamp(min=1e-24).sqrt()
            curves = _curves(along := offset @ axis)
            design = centred(torch.cat([curves, along], -1))
            gram = (design * weight).mT @ design + torch.tensor([1e-3, 1e-3, 1e-12]).diag()
            bend = torch.linalg.solve(gram, (design * weight).mT @ offset)[:, :2]
            bend = bend - bend @ vectors[..., -1:] @ vectors[..., -1:].mT
            x = x - curves @ bend
            offset = centred(x)
        factor = torch.linalg.cholesky((offset * weight).mT @ offset + 1e-12 * torch.eye(x.shape[-1]))
        return cls(*(part.to(dtype) for part in (weight.mT @ x, factor, axis, bend)))


def _curves(s: Tensor) -> Tensor:
    """An even and an odd shape, both straight far from the middle."""
    return torch.cat([(1 + s.square()).sqrt(), s.tanh()], -1)


def _adapted(target: Target, proposal: _Proposal, draws: int, label: str) -> _Proposal:
    """The proposal after it has settled on each posterior."""
    t, log_density = _student(
        min(draws // 2, _ADAPT_DRAWS) * max(1, (min(target.size, MANY_GLOBALS) + 1) // 4), target.size
    )
    count, left, found = len(t), _BENDING_STEPS, torch.zeros(target.surveys, dtype=torch.bool)
    for step in progress(range(_MOST_STEPS), label, total=math.inf, unit=" steps"):
        x = proposal(t)
        weight, settled = _tempered(target.log_posterior(x) - log_density, count / 16)
        proposal = _Proposal.fit(x, weight, bent=step >= _STRAIGHT_STEPS)
        found |= settled
        left -= int(step >= _STRAIGHT_STEPS and bool(found.all()))
        if not left or (settled & (effective_size(weight) >= min(count, 2 * _ADAPT_DRAWS) / 8)).all():
            break
    return proposal


def _log_posterior(target: Target, x: Tensor, label: str) -> Tensor:
    """At probits of shape (surveys, draws, globals). For a large survey, this takes minutes."""
    step = min(_DRAWS_AT_ONCE, math.ceil(x.shape[1] / (_LEAST_TICKS if label else 1)))
    return torch.cat([target.log_posterior(part) for part in progress(x.split(step, 1), label)], 1)


def _rescaled(target: Target, proposal: _Proposal, draws: int, label: str) -> _Proposal:
    """The proposal after one step that only shifts and stretches it along each of its axes, which few draws can do."""
    t, log_density = _student(max(draws // 2, 8 * target.size), target.size)
    log_weight = _log_posterior(target, proposal(t), label) - log_density
    weight, t = _tempered(log_weight, 2 * target.size)[0][..., None], t.to(log_weight)
    mean = (weight * t).sum(1, keepdim=True)
    scale = (weight * (t - mean).square()).sum(1, keepdim=True).sqrt()
    return proposal._replace(mean=proposal.mean + mean @ proposal.factor.mT, factor=proposal.factor * scale)


@torch.no_grad()
def weighted_draws(
    target: Target, draws: int, start: Gaussian | None = None, adapt: bool = True, label: str = ""
) -> Draws:
    """Draw from every posterior of the target at once.

    Args:
        start: The first proposal. By default, it is the prior.
    """
    size = target.size
    mean, factor = start or (torch.zeros(target.surveys, 1, size), torch.eye(size).expand(target.surveys, -1, -1))
    proposal = _Proposal(mean, factor, mean.new_zeros(size, 1), mean.new_zeros(2, size))
    adapting = label and f"{label}, adapting"
    if adapt and start is not None and size > MANY_GLOBALS:
        proposal = _rescaled(target, proposal, draws, adapting) if size <= _MOST_RESCALED else proposal
    elif adapt:
        proposal = _adapted(target, proposal, draws, adapting)
    t, log_density = _student(draws, size)
    x = proposal(t)
    log_weight = _log_posterior(target, x, label and f"{label}, weighing draws") - log_density
    log_mean = log_weight.logsumexp(-1) + proposal.factor.slogdet().logabsdet - math.log(draws)
    return Draws(to_unit(x), log_weight.softmax(-1), log_mean)
