"""The network that turns an SN's plain normal into its likelihood-to-evidence ratio r.

    ln r(u, x) = -|T (design u + coupling x - target) - b|² / 2 + tilt(R_V)
                 - e^(2t) |shared.design x - shared.target|² / 2 + a function of the data

The matrices are those of `side.summaries.summary`. One network for all SNe gives the triangular mixing matrix T, the
shift b, the tilt and the scale t. They start at no change, and keep the form that `side.integrals` can integrate.

At the loss's minimum, each term of ln r has the same mean over the posteriors as over the truths. The normal has the
terms that τ and σ0 are inferred from: A_V, δM and δM². The tilt adds R_V and R_V², for μ_R and σ_R. Without them, a
misfit of the normal too small for one SN's loss to see biases μ_R by 0.4 σ in 10,000 SNe.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from side.errors import SideError
from side.networks.layers import whitening
from side.summaries.estimates import feature_count
from side.summaries.summariser import Summariser
from side.summaries.summary import NormalLikelihood, SharedPart

_INPUT_LIMIT = 6.0
"""Inputs are held within this many deviations of the training set's mean, so that the network never runs away."""
_MOST_LOG_SCALE = 4.0
"""The network may widen or narrow a measurement by at most e to this power."""
_TILT_UNIT = 0.1
"""One SN says little of R_V, so a tilt matters when it is this much smaller than the other outputs."""


class Correction(NamedTuple):
    """The network's output for some light curves. D is the number of coordinates.

    Attributes:
        mixing: T, shape (..., D, D).
        shift: b, shape (..., D).
        tilt: The coefficients of R_V - 3 and of its square, shape (..., 2).
        log_scale: t, shape (...).
    """

    mixing: Tensor
    shift: Tensor
    tilt: Tensor
    log_scale: Tensor

    def apply(self, normal: NormalLikelihood) -> NormalLikelihood:
        """The corrected normal."""
        mixing, shared = self.mixing.to(normal.design), normal.shared
        if shared is not None:
            scale, coupling = self.log_scale.exp()[..., None], self.mixing.to(shared.coupling) @ shared.coupling
            design, target = shared.design * scale[..., None], shared.target * scale
            shared = SharedPart(coupling, design, target, shared.sharpness * scale)
        target = (mixing @ normal.target[..., None])[..., 0] + self.shift
        return replace(normal, design=mixing @ normal.design, target=target, shared=shared)


class LocalRatio(nn.Module):
    """The network. Untrained, it gives the plain normal.

    Attributes:
        centre: The mean of each input in training. `spread` is its deviation.
        seen: The least and greatest true value of each local in training, in the order of u. Shape (2, coordinates).
        fitted: The same for the estimates of u.
    """

    centre: Tensor
    spread: Tensor
    seen: Tensor
    fitted: Tensor

    def __init__(self, head: Callable[[int], Any], summariser: Summariser) -> None:
        super().__init__()
        self.coordinates = summariser.coordinates
        self.size = size = len(self.coordinates)
        inputs = feature_count(summariser)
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
        """The modules whose weight matrices the Muon optimiser trains."""
        return [self.head]

    def whiten(self, features: Tensor, truth: Tensor) -> None:
        """Record the scales of a training set's inputs, and the ranges of its true locals (curves, coordinates)."""
        self.centre, self.spread = whitening(features)
        self.seen = torch.stack(truth.aminmax(dim=0))
        self.fitted = torch.stack(features[:, : self.size].aminmax(dim=0))

    def forward(self, features: Tensor) -> Correction:
        """The correction for inputs of shape (..., features)."""
        size = self.size
        outputs = self.out(self.head(((features - self.centre) / self.spread).clamp(-_INPUT_LIMIT, _INPUT_LIMIT)))
        shift, mixing, tilt, log_scale = outputs.split([size, size * size, 2, 1], -1)
        mixing = mixing.unflatten(-1, (size, size))
        diagonal = mixing.diagonal(dim1=-2, dim2=-1).clamp(-_MOST_LOG_SCALE, _MOST_LOG_SCALE).exp()
        mixing = diagonal[..., None] * (mixing.triu(1) + torch.eye(size, device=features.device))
        return Correction(mixing, shift, _TILT_UNIT * tilt, log_scale[..., 0].clamp(-_MOST_LOG_SCALE, _MOST_LOG_SCALE))


@dataclass(frozen=True)
class LocalArchitecture:
    """The network as `network=default` configures it, before the number of its inputs is known.

    Attributes:
        head: Makes a module with `outputs` from the number of its inputs, as Hydra's `_partial_` gives it.
    """

    head: Callable[[int], Any]

    def build(self, summariser: Summariser) -> LocalRatio:
        try:
            return LocalRatio(self.head, summariser)
        except TypeError as error:
            raise SideError(f"The config's network cannot be built: {error}. Check its keys with --help.") from None
