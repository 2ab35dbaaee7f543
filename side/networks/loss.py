"""The loss whose minimum is an SN's ratio.

Each simulation's locals λ come from a proposal q that is known in closed form, so

    loss = -ln r(λ; d) + ln ∫ r(λ'; d) q(λ') dλ'

is the contrastive loss with infinitely many negatives. It is least where r is the likelihood, up to a function of d,
whatever q is. So each simulation may have its own, and truncating q biases nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Exponential, Normal

from side.inference.integral import Factor, Quadratic, log_evidence, log_tilt
from side.priors.distributions import Truncated
from side.simulator.derivatives import colour_term

_FAILED = 20.0
"""Beyond this many nats the loss grows only as its logarithm. A right ratio gets there once in ten million, but a fit
in a false minimum can be 100,000 nats off, and one of those would outweigh a whole training set."""


class Batch(NamedTuple):
    """Simulated light curves. D is the number of coordinates.

    Attributes:
        features: The network's inputs, shape (curves, features).
        rows: The plain normal's [U | y] for u, shape (curves, D, D + 1).
        truth: The locals in the order of u, with R_V in the place of c, shape (curves, D).
        proposal: Two numbers for each, shape (curves, 2, D): the mean and variance, or for A_V the coefficients of
            exp(a A_V - b A_V² / 2).
        least_r_v: Where the proposal of R_V is cut, shape (curves,).
        shared: How many of the shared coordinates the curve measures, and their χ² at the truth, shape (curves, 2).
        plain: The plain normal's ln of the integral, and its loss, shape (curves, 2).
    """

    features: Tensor
    rows: Tensor
    truth: Tensor
    proposal: Tensor
    least_r_v: Tensor
    shared: Tensor
    plain: Tensor


def _terms(rows: Tensor, batch: Batch, tilt: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """-ln r at the truth, and ln of its integral over the proposal."""
    rows, truth, (first, second) = rows.double(), batch.truth.double(), batch.proposal.double().permute(1, 2, 0)
    u = torch.cat([truth[:, :-1], colour_term(truth[:, -2], truth[:, -1])[:, None]], -1)
    misses = (rows[..., :-1] * u[:, None]).sum(-1) - rows[..., -1]

    precision, pull, constant = Quadratic.of(rows[..., :-1], rows[..., -1])
    is_dust = (torch.arange(len(pull), device=rows.device) == len(pull) - 2)[:, None]
    # A_V's proposal joins the ratio, less the unit exponential that the closed form takes as its prior.
    quadratic = Quadratic(
        precision + is_dust[:, None] * is_dust * second[-2], pull + is_dust * (first[-2] + 1), constant
    )
    factors = [Factor(mean, variance) for mean, variance in zip(first[:-2], second[:-2], strict=True)]
    r_v = Truncated(Normal(first[-1], second[-1].sqrt(), validate_args=False), batch.least_r_v)
    unit = Exponential(batch.plain.new_ones(()), validate_args=False)
    at_truth = misses.square().sum(-1) / 2 - log_tilt(truth[:, -1], tilt)
    return at_truth, log_evidence(quadratic, factors, unit, r_v, tilt)


def _tamed(loss: Tensor) -> Tensor:
    return loss.clamp(max=_FAILED) + _FAILED * (loss / _FAILED).clamp(min=1).log()


def with_plain(batch: Batch) -> Batch:
    """The batch, with `plain` worked out."""
    at_truth, log_integral = _terms(batch.rows, batch)
    return batch._replace(plain=torch.stack([log_integral, _tamed(at_truth)], -1).float())


def local_loss(rows: Tensor, batch: Batch, tilt: Tensor | None = None) -> Tensor:
    """For a ratio with these rows, in nats a light curve relative to the plain normal. Shape (curves,)."""
    at_truth, log_integral = _terms(rows, batch, None if tilt is None else tilt.T)
    return _tamed(at_truth + log_integral - batch.plain[:, 0]) - batch.plain[:, 1]


def shared_loss(log_scale: Tensor, batch: Batch) -> Tensor:
    """The same for the scale t of the shared coordinates' rows, whose residuals should be unit normals."""
    count, chi_square = batch.shared.T
    return (2 * log_scale).expm1() * chi_square / 2 - count * log_scale
