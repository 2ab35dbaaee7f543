"""What a summary says before any learning: estimates of the coordinates, and the inputs of the networks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from side.summaries.summariser import Summariser
from side.summaries.summary import Summary
from side.tensors import Tensors


@dataclass(frozen=True)
class Estimates(Tensors):
    """Estimates of the coordinates u. Each has shape (..., coordinates).

    Attributes:
        mean: The posterior mean under the broad reference prior.
        measured: Each coordinate as the data alone measure it, without its own reference prior.
        error: The standard error of `measured`.
    """

    mean: Tensor
    measured: Tensor
    error: Tensor


def estimate(summary: Summary, summariser: Summariser) -> tuple[Estimates, Tensor]:
    """The estimates, and the networks' inputs of shape (..., `feature_count`). The first inputs are the mean."""
    size, u = len(summariser.coordinates), summariser.coordinates.u
    design, target = summary.normal.design.double(), summary.normal.target.double()
    centre, width = summariser.mean[u], summariser.width[u]
    covariance = torch.linalg.inv(design.mT @ design + torch.diag(width**-2))
    mean = (covariance @ (design.mT @ target[..., None] + (centre / width**2)[:, None]))[..., 0]
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    precision = (1 / variance - width**-2).clamp(min=1e-6 / width**2)
    estimates = Estimates(mean, mean + (mean - centre) / width**2 / precision, precision.rsqrt())

    above = torch.triu_indices(size, size, 1)
    correlation = (covariance / (variance[..., None] * variance[..., None, :]).sqrt())[..., above[0], above[1]]
    conditional = (design.diagonal(dim1=-2, dim2=-1).square() + width**-2).log()
    parts = [mean, variance.log(), conditional, (0.99 * correlation).atanh(), summary.facts]
    if not summariser.noise.exact_likelihood:  # under normal noise they say nothing, and real data's are never as small
        parts.append(summary.residuals)
    return estimates, torch.cat([part.float() for part in parts], -1)


def feature_count(summariser: Summariser) -> int:
    """Three numbers for each coordinate, one for each pair, three facts, and perhaps three sizes of the residuals."""
    size = len(summariser.coordinates)
    return 3 * size + size * (size - 1) // 2 + (3 if summariser.noise.exact_likelihood else 6)
