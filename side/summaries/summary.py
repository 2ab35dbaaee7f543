"""What is kept of a light curve: a normal likelihood of its coordinates, which the manual calls the plain normal.

With the coordinates u, the shared offsets x, and ε integrated out,

    ln L(u, x) ≈ -|design u + coupling x - target|² / 2 - |shared.design x - shared.target|² / 2

Both design matrices are whitened, so each row is one measurement with unit normal noise. The
summary is a function of the data alone. The network learns how the true likelihood departs from it.

Every tensor's shape starts with (surveys, SNe), or with (curves,). D counts the coordinates, X the shared offsets, N
the nuisances, and R the measurements that one light curve can make of the offsets.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from side.simulator.coordinates import Coordinates
from side.tensors import Tensors


@dataclass(frozen=True)
class SharedPart(Tensors):
    """How a light curve depends on the shared offsets.

    Attributes:
        coupling: How the offsets move the measurements of u, shape (..., D, X).
        design: The measurements of the offsets that no change of u can absorb, shape (..., R, X).
        target: The values that those measurements found, shape (..., R).
        sharpness: The inverse error of each measurement, given the later ones. It is about 0 for a row that is empty.
    """

    coupling: Tensor
    design: Tensor
    target: Tensor
    sharpness: Tensor


@dataclass(frozen=True)
class NuisancePart(Tensors):
    """The posterior of the effects' nuisances n, given all else: design n + coupling (u, x) - target is unit normal.

    Attributes:
        design: Shape (..., N, N).
        coupling: Shape (..., N, D + X).
        target: Shape (..., N).
    """

    design: Tensor
    coupling: Tensor
    target: Tensor


@dataclass(frozen=True)
class NormalLikelihood(Tensors):
    """The terms of the equation above.

    Attributes:
        design: The whitened design matrix of u, shape (..., D, D).
        target: The data in the same basis, shape (..., D).
        shared: None if the model has no shared offsets.
        nuisances: None if it has no nuisances.
    """

    design: Tensor
    target: Tensor
    shared: SharedPart | None = None
    nuisances: NuisancePart | None = None

    @classmethod
    def split(cls, factor: Tensor, diagonal: Tensor, coordinates: Coordinates) -> "NormalLikelihood":
        """Split one matrix whose columns are the nuisances, u, x and the data. `diagonal` gives `sharpness`."""
        n = slice(0, coordinates.nuisance_size)
        u = slice(n.stop, n.stop + len(coordinates))
        x = slice(u.stop, u.stop + coordinates.shared_size)
        matrix, data = factor[..., :-1], factor[..., -1]
        shared = SharedPart(matrix[..., u, x], matrix[..., x, x], data[..., x], diagonal[..., x])
        nuisances = NuisancePart(matrix[..., n, n], matrix[..., n, u.start :], data[..., n])
        return cls(
            matrix[..., u, u],
            data[..., u],
            shared if coordinates.shared_size else None,
            nuisances if coordinates.nuisance_size else None,
        )

    @property
    def failed(self) -> Tensor:
        """Marks the light curves for which no fit was found, shape (...)."""
        return ~(self.design.abs() < _ABSURD).flatten(-2).all(-1) | ~(self.target.abs() < _ABSURD).all(-1)

    def blanked(self, curves: Tensor) -> "NormalLikelihood":
        """A copy in which the marked light curves have finite numbers that say next to nothing."""

        def identity(design: Tensor) -> Tensor:
            return design.where(~curves[..., None, None], torch.eye(design.shape[-1]))

        found = self.map(lambda tensor: zero_where(curves, tensor))
        nuisances = found.nuisances and replace(found.nuisances, design=identity(found.nuisances.design))
        return replace(found, design=identity(found.design), nuisances=nuisances)


_ABSURD = 1e12
"""A whitened measurement this large comes from a fit that ran away, and would overflow when it is squared."""


def zero_where(curves: Tensor, tensor: Tensor) -> Tensor:
    """A tensor with zeros for the marked light curves. `curves` has its leading shape."""
    return tensor.where(~curves.view(*curves.shape, *[1] * (tensor.ndim - curves.ndim)), 0.0)


@dataclass(frozen=True)
class Summary(Tensors):
    """Light curves as the networks take them.

    Attributes:
        normal: The plain normal.
        facts: ln(1 + z), ln of the number of points, and ln(1 + the total signal-to-noise ratio). Shape (..., 3).
        residuals: ln(1 + size) of the fit's mean absolute, root-mean-square and largest residual. Shape (..., 3).
        best: The parameters of the best fit, shape (..., parameters).
        log_height: The constant that the equation above leaves out, if its last term is counted from x = 0. It still
            lacks the noise's own normalisation, which is the same at every redshift. Shape (...).
    """

    normal: NormalLikelihood
    facts: Tensor
    residuals: Tensor
    best: Tensor
    log_height: Tensor

    @property
    def failed(self) -> Tensor:
        """Marks the light curves for which no fit was found."""
        return self.normal.failed | ~self.residuals.isfinite().all(-1)

    @property
    def rms_residual(self) -> Tensor:
        return self.residuals[..., 1].expm1()

    def blanked(self, curves: Tensor) -> "Summary":
        """A copy with finite numbers in the place of the marked light curves' own."""
        facts, residuals = (zero_where(curves, part) for part in (self.facts, self.residuals))
        return Summary(self.normal.blanked(curves), facts, residuals, self.best, self.log_height)
