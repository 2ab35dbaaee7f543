"""One SN's likelihood-to-evidence ratio in its own coordinates u, with ε and the noise marginalised.

    ln r(u, x; d) = -|T (U_u (u, x) - y_u) - b|² / 2 + tilt(R_V) - e^(2t) |U_x x - y_x|² / 2 + a function of d

[U | y] is the normal of `side.networks.summary`, whose rows for u and for the shared x are taken apart. The triangular
T, the shift b, the tilt and the scale t come from one network for all SNe. They start at no change, and keep the form
that `side.inference.integral` integrates.

At the loss's minimum, each term of ln r has the same mean over the posteriors as over the truths. The normal has the
terms that τ and σ0 are inferred from: A_V, δM and δM². The tilt adds R_V and R_V², for μ_R and σ_R. Without them, a
misfit of the normal too small for one SN's loss to see biases μ_R by 0.4 σ in 10,000 SNe.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from side.errors import SideError
from side.networks.layers import whitening
from side.networks.summary import Summariser, Summary

_CLIP = 6.0
"""Inputs are held within this many deviations of the training set's mean, so the network never runs away."""
_MOST_LOG_SCALE = 4.0
_TILT_UNIT = 0.1
"""One SN says little of R_V, so a tilt matters when it is this much smaller than the other outputs."""


class Reading(NamedTuple):
    """What follows from a summary before any learning.

    Attributes:
        features: The network's inputs, shape (..., features). The first are `mean` below.
        mean: Of u under the reference prior, shape (..., coordinates).
        alone: Each coordinate's mean and deviation without its own reference prior, shape (..., 2, coordinates).
    """

    features: Tensor
    mean: Tensor
    alone: Tensor


def read(summary: Summary, summariser: Summariser) -> Reading:
    size, first = len(summariser.names), summariser.nuisances
    rows = summary.rows[..., first : first + size, first:].double()
    design, centre, width = rows[..., :size], summariser.mean[-size:], summariser.width[-size:]
    covariance = torch.linalg.inv(design.mT @ design + torch.diag(width**-2))
    mean = (covariance @ (design.mT @ rows[..., -1:] + (centre / width**2)[:, None]))[..., 0]
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    precision = (1 / variance - width**-2).clamp(min=1e-6 / width**2)
    alone = torch.stack([mean + (mean - centre) / width**2 / precision, precision.rsqrt()], -2)

    above = torch.triu_indices(size, size, 1)
    correlation = (covariance / (variance[..., None] * variance[..., None, :]).sqrt())[..., above[0], above[1]]
    conditional = (design.diagonal(dim1=-2, dim2=-1).square() + width**-2).log()
    parts = [mean, variance.log(), conditional, (0.99 * correlation).atanh(), summary.facts]
    if not summariser.noise.exact_likelihood:  # under normal noise they say nothing, and real data's are never as small
        parts.append(summary.residuals)
    return Reading(torch.cat([part.float() for part in parts], -1), mean, alone)


class LocalRatio(nn.Module):
    """The network. Untrained, it gives the plain normal.

    Attributes:
        seen: The range of each local's true values in training, in the order of u, shape (2, coordinates).
        fitted: The same for their estimates.
    """

    centre: Tensor
    spread: Tensor
    seen: Tensor
    fitted: Tensor

    def __init__(self, head: Callable[[int], Any], summariser: Summariser) -> None:
        super().__init__()
        self.size = size = len(summariser.names)
        inputs = 3 * size + size * (size - 1) // 2 + (3 if summariser.noise.exact_likelihood else 6)
        self.head = head(inputs)
        self.out = nn.Linear(self.head.outputs, size + size * size + 3)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)
        everything = torch.tensor([[-torch.inf], [torch.inf]]).repeat(1, size)
        buffers = {"centre": torch.zeros(inputs), "spread": torch.ones(inputs), "seen": everything}
        for name, tensor in (buffers | {"fitted": everything.clone()}).items():
            self.register_buffer(name, tensor)

    @property
    def deep_parts(self) -> list[nn.Module]:
        """Those whose matrices Muon trains."""
        return [self.head]

    def whiten(self, features: Tensor, truth: Tensor) -> None:
        """Take the scales of a training set's features, and the ranges of its locals (curves, coordinates)."""
        self.centre, self.spread = whitening(features)
        self.seen = torch.stack(truth.aminmax(dim=0))
        self.fitted = torch.stack(features[:, : self.size].aminmax(dim=0))

    def forward(self, features: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The corrected rows of u (..., coordinates, columns), the tilt's coefficients (..., 2), and t (...)."""
        size = self.size
        outputs = self.out(self.head(((features - self.centre) / self.spread).clamp(-_CLIP, _CLIP)))
        shift, mixing, tilt, scale = outputs.split([size, size * size, 2, 1], -1)
        mixing = mixing.unflatten(-1, (size, size))
        diagonal = mixing.diagonal(dim1=-2, dim2=-1).clamp(-_MOST_LOG_SCALE, _MOST_LOG_SCALE).exp()
        rows = (diagonal[..., None] * (mixing.triu(1) + torch.eye(size, device=rows.device))).to(rows) @ rows
        rows = torch.cat([rows[..., :-1], rows[..., -1:] + shift[..., None]], -1)
        return rows, _TILT_UNIT * tilt, scale[..., 0].clamp(-_MOST_LOG_SCALE, _MOST_LOG_SCALE)


@dataclass(frozen=True)
class LocalArchitecture:
    """The recipe of `network=default`.

    Attributes:
        head: Makes a module with `outputs` from the number of its inputs, as Hydra's `_partial_` gives it.
    """

    head: Callable[[int], Any]

    def build(self, summariser: Summariser) -> LocalRatio:
        try:
            return LocalRatio(self.head, summariser)
        except TypeError as error:
            raise SideError(f"The config's network cannot be built: {error}. Check its keys with --help.") from None
