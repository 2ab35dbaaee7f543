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
_MOST_Z, _MOST_RATE = 12.0, 20.0
"""Φ(z) is held constant beyond this size of z, and r is held below this value. Both keep D within double precision."""


class _Kept(torch.autograd.Function):
    """K, and its third derivative by z. Its gradient is written out, since it reuses the same error functions."""

    @staticmethod
    def forward(context: Any, z: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        gap, near = rate - z, z.clamp(max=_MOST_Z)
        dimmed = (gap - z).mul_(rate).mul_(0.5 / math.log(2)).sub_(1).clamp_(min=-200).exp2_()
        dimmed *= erfc((gap * math.sqrt(0.5)).clamp_(min=-_MOST_Z))
        density = near.square().mul_(-0.5 / math.log(2)).exp2_().div_(math.sqrt(2 * math.pi))
        by_z = rate * dimmed
        third = (by_z * rate).addcmul_(rate + z, density, value=-1).mul_(rate)
        context.save_for_backward(z, rate, density, dimmed, by_z, third)
        return erfc(near * -math.sqrt(0.5)).div_(2) - dimmed, third

    @staticmethod
    def backward(context: Any, slope: Tensor, of_third: Tensor) -> tuple[Tensor, Tensor]:
        z, rate, density, dimmed, by_z, third = context.saved_tensors
        by_rate = torch.addcmul(density, rate - z, dimmed, value=-1)
        along_z, along_rate = slope * by_z, slope * by_rate
        if of_third.any():  # third = r³ D - r (r + z) φ
            along_z.addcmul_(of_third * rate, (z.square() - 1) * density - third)
            squared = rate.square()
            along_rate.addcmul_(
                of_third,
                (3 * dimmed).addcmul_(rate, by_rate, value=-1).mul_(squared).addcmul_(2 * rate + z, density, value=-1),
            )
        return along_z.sum(0), along_rate


def below(z: Tensor, rate: Tensor) -> Tensor:
    """K for z of shape (...), and several r along a further first axis."""
    return _Kept.apply(z.double().clamp(min=-_MOST_Z), rate.double().clamp(max=_MOST_RATE))[0]


def mean_efficiency(steps: Steps, cumulants: Tensor, dust: Tensor, first_weight: Tensor) -> Tensor:
    """The mean of a rule's steps, shape (surveys, draws, SNe).

    Args:
        cumulants: The mean, variance and third cumulant of the normal, which may be slightly skewed.
        dust: Two values of the exponential's mean, along the first axis.
        first_weight: The share of the SNe that have the first of those.
    """
    place, blur, drop = (part.view(*[1] * (4 - part.ndim), *part.shape).movedim(-1, 0).double() for part in steps[:3])
    mean, variance, third = cumulants
    deviation = (variance + blur.contiguous().square()).sqrt()
    z = ((place.contiguous() - mean) / deviation).clamp(min=-_MOST_Z)
    rate = (deviation * dust.double().reciprocal()[:, None]).clamp(max=_MOST_RATE)
    kept, third_derivative = _Kept.apply(z, rate)

    def summed(terms: Tensor, factor: Tensor) -> Tensor:
        first, second = (terms * factor).sum(1)
        return torch.lerp(second, first, first_weight.double())

    total = (steps.faint + summed(kept, drop)).clamp(min=FLOOR)
    change = -third / 6 * summed(third_derivative, drop / deviation**3) / total
    return total * change.asinh().exp()  # which is 1 + change where that is small, and never negative
