"""Finding and sampling the globals' posterior with gradients.

Everything is in x, the probit of the unit coordinates, where the prior is a unit normal.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import ndtr

WithSlope = Callable[[Tensor], tuple[Tensor, Tensor]]
"""ln r and its gradient, at unit coordinates of shape (surveys, draws, globals)."""
_EDGE = 7.0
"""Beyond this, unit coordinates have too few digits left."""
_NEWTON_STEPS, _SETTLED = 40, 0.05
_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.0)
_CHAINS, _LEAPS, _WARM_UP = 64, 6, 24
_ACCEPTANCE = 0.8


def _log_posterior(with_slope: WithSlope, x: Tensor) -> tuple[Tensor, Tensor]:
    value, slope = with_slope(ndtr(x.clamp(-_EDGE, _EDGE)))
    return value - x.square().sum(-1) / 2, slope * (-x.square() / 2).exp() / math.sqrt(2 * math.pi) - x


def laplace(
    log_ratio: Callable[[Tensor], Tensor], with_slope: WithSlope, batch: int, size: int
) -> tuple[Tensor, Tensor]:
    """Each posterior's mode (batch, 1, size) and a square root of its covariance (batch, size, size).

    Newton's method, with the curvature from differences of gradients over half a deviation.
    """
    x, eye = torch.zeros(batch, 1, size, dtype=torch.float64), torch.eye(size, dtype=torch.float64)
    factor, lengths = (0.05 * eye).expand(batch, -1, -1), torch.tensor(_LENGTHS, dtype=torch.float64)[:, None]
    for _ in range(_NEWTON_STEPS):
        slopes = _log_posterior(with_slope, torch.cat([x, x + factor.mT / 2], 1))[1]
        curvature = torch.linalg.solve(factor.mT / 2, slopes[:, :1] - slopes[:, 1:])
        # Whitened by the last estimate, an error in a narrow direction cannot swamp a wide one.
        heights, axes = torch.linalg.eigh(factor.mT @ (curvature + curvature.mT) @ factor / 2)
        root = factor @ axes / heights.abs().clamp(min=1e-2).sqrt()[:, None]
        variances, axes = torch.linalg.eigh(root @ root.mT)
        factor = axes * variances.clamp(1e-14, 1).sqrt()[:, None]  # never wider than the prior
        whitened = slopes[:, :1] @ factor
        step = whitened @ factor.mT
        trials = (x + lengths * step / step.abs().amax(-1, keepdim=True).clamp(min=1)).clamp(-_EDGE, _EDGE)
        values = log_ratio(ndtr(trials)) - trials.square().sum(-1) / 2
        best = values.max(1)
        x = trials[torch.arange(batch), best.indices][:, None]
        if (best.values - values[:, -1]).max() < _SETTLED and heights.abs().log().abs().median() < 1:
            break
    return x, factor


def hamiltonian(with_slope: WithSlope, start: Tensor, draws: int) -> Tensor:
    """Draws of one posterior by Hamiltonian Monte Carlo, as unit coordinates of shape (steps, chains, globals).

    The chains move together, so one pass over the SNe serves them all, and their spread gives the mass matrix.

    Args:
        start: Rough, equally weighted draws of x, shape (draws, globals).
    """
    x, size = start[None, :_CHAINS], start.shape[1]
    value, slope = _log_posterior(with_slope, x)
    kept, seen, step = [], [start], size**-0.25 / 2
    for number in range(_WARM_UP + math.ceil(draws / _CHAINS)):
        if number in (0, _WARM_UP // 2, _WARM_UP):
            covariance = torch.cat(seen[-_WARM_UP // 2 :]).T.cov().view(size, size)
            factor = torch.linalg.cholesky(covariance + 1e-3 * covariance.diagonal().diag() + 1e-14 * torch.eye(size))
        length = step * (0.5 + torch.rand(1, x.shape[1], 1, dtype=x.dtype))
        momentum = torch.randn_like(x)
        energy, there, new_slope = momentum.square().sum(-1) / 2 - value, x, slope
        for _ in range(_LEAPS):
            momentum = momentum + length / 2 * (new_slope @ factor)
            there = there + length * (momentum @ factor.T)
            new_value, new_slope = _log_posterior(with_slope, there)
            momentum = momentum + length / 2 * (new_slope @ factor)
        chance = (energy - momentum.square().sum(-1) / 2 + new_value).nan_to_num(-math.inf).clamp(max=0).exp()
        taken = torch.rand_like(chance) < chance
        x, slope = there.where(taken[..., None], x), new_slope.where(taken[..., None], slope)
        value = new_value.where(taken, value)
        if number < _WARM_UP:
            step *= math.exp(float(chance.mean()) - _ACCEPTANCE)
            seen.append(x[0])
        else:
            kept.append(x[0])
    return ndtr(torch.stack(kept).clamp(-_EDGE, _EDGE))
