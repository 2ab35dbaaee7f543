"""What a survey's residuals say of the scatter of each light curve's own offsets.

Let j hold the whitened change of an SN's fluxes for one magnitude in each of its bands, and let P, y, J and x be as in
`side.summaries.errors`. Along each eigenvector v of jᵀ P j, with the eigenvalue λ, the light curve makes one
measurement r = vᵀ jᵀ P (y - J x), whose variance is λ. If the offsets' variance grows by δ from the one that the
summary holds,

    ln L(δ, x) = Σ [δ r² / (1 + δ λ) - ln(1 + δ λ)] / 2

That is exact for an SN of one sample. For one that several saw, δ is the mean of theirs, weighted by v². Either way,
the offsets can never take back more than the light curve says of x, however large they are.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from side.tensors import Tensors

_TINY = 1e-9


@dataclass(frozen=True)
class OffsetTerms(Tensors):
    """The measurements above. A survey has M of them, one for each band of each SN.

    Attributes:
        rows: r as a linear function of (x, -1), shape (surveys, M, X + 1).
        variance: λ, shape (surveys, M), in 1 / mag².
        shares: Each sample's share of v², shape (surveys, M, samples).
        weight: How much each counts, shape (surveys, M).
    """

    rows: Tensor
    variance: Tensor
    shares: Tensor
    weight: Tensor

    @classmethod
    def empty(cls, surveys: int, measurements: int, samples: int, offsets: int) -> "OffsetTerms":
        shapes = ((offsets + 1,), (), (samples,), ())
        return cls(*(torch.zeros(surveys, measurements, *shape) for shape in shapes))

    def _squares(self, offsets: Tensor) -> Tensor:
        return (pad(offsets, (0, 1), value=-1).float() @ self.rows.mT).square()

    def at_held_offsets(self) -> "OffsetTerms":
        """The same terms with x = 0, so that they say nothing of the shared offsets."""
        return replace(self, rows=pad(self.rows[..., -1:], (self.rows.shape[-1] - 1, 0)))

    def score(self, offsets: Tensor) -> Tensor:
        """The gradient by each sample's δ at δ = 0, shape (surveys, draws, samples), for x (surveys, draws, X)."""
        return (((self._squares(offsets) - self.variance[:, None]) * self.weight[:, None]) @ self.shares).double() / 2

    def fisher(self) -> Tensor:
        """The Fisher matrix of δ there, shape (surveys, samples, samples)."""
        return ((self.shares.mT * (self.weight * self.variance.square())[:, None]) @ self.shares).double() / 2

    def log_likelihood(self, change: Tensor, offsets: Tensor) -> Tensor:
        """ln L, shape (surveys, draws), for δ of shape (surveys, draws, samples)."""
        own = change.float() @ self.shares.mT
        widening = (1 + own * self.variance[:, None]).clamp(min=_TINY)
        return ((own * self._squares(offsets) / widening - widening.log()) * self.weight[:, None]).double().sum(-1) / 2
