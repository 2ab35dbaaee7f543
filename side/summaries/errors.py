"""What a survey's residuals say of its flux errors.

The points' covariance is linear in the squares of each sample's scale, its floor, and the scatter of its light curves'
offsets. Let δ be their distance from the values at which the summary was made. With each SN's own parameters integrated
out,

    ln L(δ, x) ≈ Σ_k δ_k [squares_k(x) / (1 + ρ_k) - traces_k ln(1 + ρ_k) / ρ_k] / 2

    squares_k(x) = |V_k^½ P (y - J x)|²,      traces_k = trace(V_k P),      ρ_k = 2 (fisher δ)_k / traces_k

Here y are the whitened data, J is their Jacobian by the shared offsets x, V_k is the change of the whitened
covariance for a unit of δ_k, and P projects out what the SN's own parameters can fit. The coordinates u have a flat
prior in P. That is restricted maximum likelihood (Patterson & Thompson 1971), whose score has no bias for any
population.

ρ_k is the mean relative change of the variances that δ_k acts on. This form has the exact score and Fisher matrix at
δ = 0, and is exact for any δ that scales all variances alike. So no error, however large, rewards a bad x.

The residuals fix δ to a few per cent, so the SNe's own normals are left at the held errors.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from side.effects.flux_errors import FluxErrors
from side.simulator.derivatives import Group
from side.summaries.summariser import Summariser
from side.survey.lightcurve import FLUX_PER_MAG
from side.tensors import Tensors

_TINY = 1e-9
"""Keeps ρ away from 0 and from -1, where the formula would divide by zero."""
_POOR = 2.0
"""An object is fitted poorly if its residuals are this many times those of its sample's median object."""


@dataclass(frozen=True)
class ErrorTerms(Tensors):
    """The terms above, summed over the SNe of each survey. K counts δ, in the order of `FluxErrors.names`.

    Attributes:
        squares: The quadratic form in (x, -1) that gives |V_k^½ P (y - J x)|², shape (surveys, K, X + 1, X + 1).
        traces: Shape (surveys, K).
        fisher: Shape (surveys, K, K).
    """

    squares: Tensor
    traces: Tensor
    fisher: Tensor

    def _squares(self, offsets: Tensor) -> Tensor:
        x = pad(offsets, (0, 1), value=-1)
        # The matrices are symmetric, so the gradient needs no second pass over them.
        half_slope = (x.detach() @ self.squares.flatten(1, 2).mT).unflatten(-1, (-1, x.shape[-1]))
        return (half_slope @ (2 * x - x.detach())[..., None])[..., 0]

    def at_held_offsets(self) -> "ErrorTerms":
        """The same terms with x = 0, so that they say nothing of the offsets."""
        squares = torch.zeros_like(self.squares)
        squares[..., -1, -1] = self.squares[..., -1, -1]
        return replace(self, squares=squares)

    def score(self, offsets: Tensor) -> Tensor:
        """The gradient by δ at δ = 0, shape (surveys, draws, K), for x of shape (surveys, draws, X)."""
        return (self._squares(offsets) - self.traces[:, None]) / 2

    def log_likelihood(self, change: Tensor, offsets: Tensor) -> Tensor:
        """ln L, shape (surveys, draws), for δ of shape (surveys, draws, K)."""
        relative = 2 * change @ self.fisher / self.traces.clamp(min=1e-30)[:, None]
        relative = relative.clamp(min=_TINY - 1).where(relative.abs() > _TINY, _TINY)
        return (
            change * (self._squares(offsets) / (1 + relative) - self.traces[:, None] * relative.log1p() / relative)
        ).sum(-1) / 2


@torch.no_grad()
def error_terms(summariser: Summariser, effect: FluxErrors, flux: Tensor, best: Tensor, weight: Tensor) -> ErrorTerms:
    """The terms of some surveys' FLUXCAL, shape (surveys, points), whose best fits are `best`.

    Args:
        weight: How much each object's residuals count, shape (surveys, SNe). A contaminant's are not noise.
    """
    coordinates, kinds, samples = summariser.coordinates, len(effect.names), len(effect.names[0])
    error, reported = summariser.errors(flux), summariser.simulator.noise.variance(flux).expand_as(flux)
    parts: dict[tuple[int, int], tuple[slice, ErrorTerms]] = {}

    def work(group: Group, surveys: slice, which: Tensor) -> None:
        data, sigma, base = (part[surveys][:, group.points].flatten(0, 1) for part in (flux, error, reported))
        at, counts = (part[surveys][:, group.supernovae].flatten(0, 1) for part in (best, weight.double()[..., None]))
        at, real = at.where(counts > 0, summariser.mean.float()), group.real[which] & (counts > 0)
        model, design = group.linearise(which, at, shared=True)
        design[..., -1] = data - model
        design = (design / sigma[..., None]).double().where(real[..., None], 0.0)
        own, rest = design[..., : coordinates.parameter_count], design[..., coordinates.parameter_count :].clone()
        normals = coordinates.unit_normals
        rest[..., -1] += (own[..., normals] @ at[:, normals, None].double())[..., 0]  # the data, about ε = 0
        lower = summariser.fitter.factor(pad(own, (0, 1)), None)[:, :-1, :-1]
        fitted = torch.linalg.solve_triangular(lower, own.mT, upper=False).mT  # so that P = 1 - fitted fittedᵀ
        residual, leverage = rest - fitted @ (fitted.mT @ rest), fitted.square().sum(-1)

        # An SN has points of only a few samples, so each light curve has its own short list of places in δ.
        size, sample = surveys.stop - surveys.start, effect.sample[group.points]
        seen = torch.zeros(len(sample), samples).scatter_(1, sample, 1.0)
        present = seen.topk(int(seen.sum(1).max())).indices[which]
        relative = torch.stack([base, (FLUX_PER_MAG * data).square()], 1).double() / sigma.double().square()[:, None]
        weights = relative[:, :, None] * ((sample[which, None] == present[..., None]) & real[:, None])[:, None]
        weights, places = weights.flatten(1, 2), torch.cat([present + kind * samples for kind in range(kinds)], 1)
        exact, fitted = fitted, fitted.float()
        overlaps = torch.stack([(fitted * v[..., None]).mT @ fitted for v in weights.float().unbind(1)], 1).flatten(2)
        fisher = (weights * (1 - 2 * leverage)[:, None]) @ weights.mT + overlaps @ overlaps.mT
        traces = (weights * (1 - leverage)[:, None]).sum(-1)

        if effect.offset is not None:  # an offset's V is j jᵀ, where j is a band's change of flux for one magnitude
            in_band = one_hot(group.band[which], group.bands) * real[..., None]
            moved = in_band * (FLUX_PER_MAG * model / sigma).double().where(real, 0.0)[..., None]
            member = ((sample[which, None] == present[..., None]).double() @ in_band.double()).clamp(max=1)
            left = moved - exact @ (exact.mT @ moved)
            gram, cross = moved.mT @ left, weights @ left.square() @ member.mT
            own_block = member @ gram.square() @ member.mT
            fisher = torch.cat([torch.cat([fisher, cross], 2), torch.cat([cross.mT, own_block], 2)], 1)
            traces = torch.cat([traces, (member * gram.diagonal(dim1=1, dim2=2)[:, None]).sum(-1)], 1)
            # Each band's projected residual is one more row of the squares, and only the offsets' δ weigh it.
            residual = torch.cat([residual, moved.mT @ residual], 1)
            weights = torch.cat([pad(weights, (0, group.bands)), pad(member, (weights.shape[-1], 0))], 1)

        found = _zeros(size, kinds * samples, coordinates.shared_size)
        survey = torch.arange(size).repeat_interleave(len(sample))[:, None]
        found.traces.index_put_((survey, places), counts * traces, accumulate=True)
        pairs = (survey[..., None], places[..., None], places[:, None])
        found.fisher.index_put_(pairs, counts[..., None] * fisher / 2, accumulate=True)
        rows = group.in_shared(residual.float(), which).view(size, -1, coordinates.shared_size + 1)
        for place in places[weights.any(-1)].unique():
            by_point = counts * (weights * (places == place)[..., None]).sum(1)
            found.squares[:, place] = _weighted_gram(rows, by_point.float().view(size, -1))
        parts[surveys.start, int(group.supernovae[0])] = surveys, found

    summariser.each_batch(len(flux), work, "Measuring the flux errors")
    total = _zeros(len(flux), kinds * samples, coordinates.shared_size)
    for _, (surveys, found) in sorted(parts.items()):  # in a fixed order, so that the sum's rounding is repeatable
        for whole, part in zip(vars(total).values(), vars(found).values(), strict=True):
            whole[surveys] += part
    return total


def _weighted_gram(rows: Tensor, weight: Tensor) -> Tensor:
    """rowsᵀ diag(weight) rows for each survey. Most rows belong to other samples, and have no weight."""
    used = weight.any(0).nonzero()[:, 0]
    scaled = rows.index_select(1, used).mul_(weight[:, used, None].sqrt())
    return scaled.mT @ scaled


def _zeros(surveys: int, size: int, offsets: int) -> ErrorTerms:
    shapes = ((size, offsets + 1, offsets + 1), (size,), (size, size))
    return ErrorTerms(*(torch.zeros(surveys, *shape, dtype=torch.float64) for shape in shapes))


def well_fitted(summariser: Summariser, rms_residual: Tensor) -> Tensor:
    """Marks the objects that are fitted about as well as most of their sample, before any classifier can say more."""
    found = torch.zeros_like(rms_residual, dtype=torch.bool)
    for sample in summariser.sky.samples:
        own = rms_residual[:, sample.rows].nan_to_num(np.inf)
        found[:, sample.rows] = own <= _POOR * own.median(1, keepdim=True).values
    return found
