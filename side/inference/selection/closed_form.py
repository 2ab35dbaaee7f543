"""The mean of a smooth step Φ((place - m) / blur), when m is a normal plus an exponential.

With s² the sum of the normal's variance and blur², z = (place - mean) / s, and r = s / the exponential's mean, it is

    K = Φ(z) - D,      D = exp(r² / 2 - r z) Φ(z - r)

D is the share of the SNe that would be bright enough without their dust, but are not with it.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.special import erfc

from side.survey.selection.steps import Steps

FLOOR = 1e-12
"""The least probability, which keeps its logarithm finite."""
_MOST_Z, _MOST_RATE = 8.0, 50.0
"""Φ(z) is held constant beyond this size of z, and r is held below this value. Both suit single precision."""
_FAR_TAIL = 10.0
"""Beyond this r - z, the two factors of D would overflow and underflow. Their product takes its asymptotic form."""
_LOG2_E = 1 / math.log(2)


def _mills(t: Tensor) -> Tensor:
    """Φ(-t) / φ(t) for a large t, from its continued fraction."""
    squared = t.square().add_(2)
    return squared.div_(torch.addcmul(t, squared, t))


class _Mean(torch.autograd.Function):
    """K, and its third derivative by z. Its gradient is written out, since it reuses the same error functions."""

    @staticmethod
    def forward(context: Any, z: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        z = z.clamp(min=-_MOST_Z)  # the gradient there is below any floor
        gap, near = rate - z, z.clamp(max=_MOST_Z)
        held = rate.minimum(z + _FAR_TAIL)
        dimmed = torch.sub(held, z, alpha=2).mul_(held).mul_(_LOG2_E / 2).clamp_(min=-50).exp2_()
        dimmed *= erfc(gap.clamp(-_MOST_Z, _FAR_TAIL).mul_(math.sqrt(0.5)))
        dimmed.mul_(_mills(gap.clamp(min=_FAR_TAIL))).div_(2 * _mills(torch.tensor(_FAR_TAIL, dtype=z.dtype)))
        density = near.square().mul_(-_LOG2_E / 2).exp2_().div_(math.sqrt(2 * math.pi))
        by_z = rate * dimmed
        third = (by_z * rate).addcmul_(rate + z, density, value=-1).mul_(rate)
        context.save_for_backward(z, rate, gap, density, dimmed, by_z, third)
        return erfc(near.mul_(-math.sqrt(0.5))).div_(2).sub_(dimmed), third

    @staticmethod
    def backward(context: Any, slope: Tensor, of_third: Tensor) -> tuple[Tensor, Tensor]:
        z, rate, gap, density, dimmed, by_z, third = context.saved_tensors
        by_rate = torch.addcmul(density, gap, dimmed, value=-1)
        # third = r³ D - r (r + z) φ
        third_by_z = z.square().sub_(1).mul_(density).sub_(third).mul_(rate)
        third_by_rate = (3 * dimmed).addcmul_(rate, by_rate, value=-1).mul_(rate.square())
        third_by_rate.addcmul_(torch.add(z, rate, alpha=2), density, value=-1)
        return third_by_z.mul_(of_third).addcmul_(slope, by_z), third_by_rate.mul_(of_third).addcmul_(slope, by_rate)


def below(z: Tensor, rate: Tensor) -> Tensor:
    """K in double precision. The shapes of z and r broadcast."""
    z, rate = torch.broadcast_tensors(z.double(), rate.double().clamp(max=_MOST_RATE))
    return _Mean.apply(z, rate)[0]


def mean_efficiency(steps: Steps, mean: Tensor, variance: Tensor, third: Tensor, dust: Tensor, share: Tensor) -> Tensor:
    """The mean of a rule's steps over a sum of several such populations, shape (surveys, draws, SNe).

    Args:
        steps: As `Limits` gives them.
        mean: The mean of each population's normal, shape (populations, surveys, draws, SNe).
        variance: The variance of all the normals, shape (surveys, draws, SNe).
        third: The normals' third cumulant, which must be small.
        dust: The mean of each population's exponential, in the shape of `mean`.
        share: The weight of each population, in that shape too. It may be negative.
    """
    deviation = torch.addcmul(variance, steps.blur, steps.blur).sqrt()[:, None]
    sharpness = deviation.reciprocal()
    distance, rate = steps.place[:, None] - mean, dust.reciprocal().minimum(_MOST_RATE * sharpness.detach().amin(0))
    kept, third_derivative = _Mean.apply(distance * sharpness, deviation * rate)
    drop = steps.drop.view(-1, 1, 1, 1, 1)
    total = ((steps.faint + (drop * kept).sum(0)) * share).sum(0).clamp(min=FLOOR)
    skewed = ((drop * sharpness**3 * third_derivative).sum(0) * share).sum(0)
    return total * (-third / 6 * skewed / total).asinh().exp()  # which is Edgeworth's term if small, and is positive
