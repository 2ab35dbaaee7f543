"""What a survey's residuals say of its flux errors.

Each point's variance is linear in two numbers for each sample: the square of its scale, and that of its floor. Let δ be
their distance from the values at which the summary was made. With each SN's own parameters integrated out,

    ln L(δ, x) ≈ Σ_k δ_k [squares_k(x) / (1 + ρ_k) - traces_k ln(1 + ρ_k) / ρ_k] / 2

    squares_k(x) = |V_k^½ P (y - J x)|²,      traces_k = trace(V_k P),      ρ_k = 2 (fisher δ)_k / traces_k

Here y are the whitened data, J is their Jacobian by the shared offsets x, V_k holds each point's relative change of
variance for a unit of δ_k, and P projects out what the SN's own parameters can fit. The coordinates u have a flat prior
in P. That is restricted maximum likelihood (Patterson & Thompson 1971), whose score has no bias for any population.
An intrinsic colour keeps its broad reference prior. It is so like the dust that a flat one would take up the last of
four bands' offsets, at colours that no SN has.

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
from side.priors.parameters import INTRINSIC_COLOUR
from side.simulator.derivatives import Group
from side.summaries.curve_offsets import OffsetTerms
from side.summaries.summariser import Summariser
from side.survey.lightcurve import FLUX_PER_MAG
from side.tensors import Tensors

_TINY = 1e-9
"""Keeps ρ away from 0 and from -1, where the formula would divide by zero."""
_POOR = 2.0
"""An object is fitted poorly if its residuals are this many times those of its sample's median object."""


@dataclass(frozen=True)
class ErrorTerms(Tensors):
    """The terms above, summed over the SNe of each survey. K counts δ: every sample's scale, and then every floor.

    Attributes:
        squares: The quadratic form in (x, -1) that gives |V_k^½ P (y - J x)|², shape (surveys, K, X + 1, X + 1).
        traces: Shape (surveys, K).
        fisher: Shape (surveys, K, K).
        curves: The terms of each light curve's own offsets, if it has any. In every method, their δ then follow the K.
    """

    squares: Tensor
    traces: Tensor
    fisher: Tensor
    curves: OffsetTerms | None = None

    def _squares(self, offsets: Tensor) -> Tensor:
        x = pad(offsets, (0, 1), value=-1)
        # The matrices are symmetric, so the gradient needs no second pass over them.
        half_slope = (x.detach() @ self.squares.flatten(1, 2).mT).unflatten(-1, (-1, x.shape[-1]))
        return (half_slope @ (2 * x - x.detach())[..., None])[..., 0]

    def at_held_offsets(self) -> "ErrorTerms":
        """The same terms with x = 0, so that they say nothing of the offsets."""
        squares = torch.zeros_like(self.squares)
        squares[..., -1, -1] = self.squares[..., -1, -1]
        return replace(self, squares=squares, curves=self.curves and self.curves.at_held_offsets())

    def score(self, offsets: Tensor) -> Tensor:
        """The gradient by δ at δ = 0, shape (surveys, draws, K), for x of shape (surveys, draws, X)."""
        found = (self._squares(offsets) - self.traces[:, None]) / 2
        return found if self.curves is None else torch.cat([found, self.curves.score(offsets)], -1)

    def information(self, survey: int) -> Tensor:
        """One survey's Fisher matrix of every δ."""
        own = self.fisher[survey]
        return own if self.curves is None else torch.block_diag(own, self.curves.fisher()[survey])

    def log_likelihood(self, change: Tensor, offsets: Tensor) -> Tensor:
        """ln L, shape (surveys, draws), for δ of shape (surveys, draws, K)."""
        change, of_curves = change.tensor_split([self.traces.shape[1]], -1)
        more = 0 if self.curves is None else self.curves.log_likelihood(of_curves, offsets)
        relative = 2 * change @ self.fisher / self.traces.clamp(min=1e-30)[:, None]
        relative = relative.clamp(min=_TINY - 1).where(relative.abs() > _TINY, _TINY)
        return (
            change * (self._squares(offsets) / (1 + relative) - self.traces[:, None] * relative.log1p() / relative)
        ).sum(-1) / 2 + more


@torch.no_grad()
def error_terms(summariser: Summariser, effect: FluxErrors, flux: Tensor, best: Tensor, weight: Tensor) -> ErrorTerms:
    """The terms of some surveys' FLUXCAL, shape (surveys, points), whose best fits are `best`.

    Args:
        weight: How much each object's residuals count, shape (surveys, SNe). A contaminant's are not noise.
    """
    coordinates, samples, curves = summariser.coordinates, len(effect.names[0]), None
    if effect.offset is not None:
        channels = len(summariser.simulator.flux.channel_owner)
        curves = OffsetTerms.empty(len(flux), channels, samples, coordinates.shared_size)
    error, reported = summariser.errors(flux), summariser.simulator.noise.variance(flux).expand_as(flux)
    parts: dict[tuple[int, int], tuple[slice, ErrorTerms]] = {}

    def work(group: Group, surveys: slice, which: Tensor) -> None:
        data, sigma, base = (part[surveys][:, group.points].flatten(0, 1) for part in (flux, error, reported))
        at, counts = (part[surveys][:, group.supernovae].flatten(0, 1) for part in (best, weight.double()[..., None]))
        at, real = at.where(counts > 0, summariser.mean.float()), group.real[which] & (counts > 0)
        design = group.whitened(which, at, data, sigma, shared=True)[1].double().where(real[..., None], 0.0)
        own, rest = design[..., : coordinates.parameter_count], design[..., coordinates.parameter_count :].clone()
        normals = coordinates.unit_normals
        rest[..., -1] += (own[..., normals] @ at[:, normals, None].double())[..., 0]  # the data, about ε = 0
        with_priors = own
        if INTRINSIC_COLOUR in coordinates:
            column = coordinates.column(INTRINSIC_COLOUR)
            rest[..., -1] += own[..., column] * at[:, column, None]
            prior = one_hot(torch.tensor(column), own.shape[-1]) / summariser.width[column]
            with_priors = torch.cat([own, prior.expand(len(own), 1, -1)], 1)
        lower = summariser.fitter.factor(pad(with_priors, (0, 1)), None)[:, :-1, :-1]
        fitted = torch.linalg.solve_triangular(lower, own.mT, upper=False).mT  # so that P = 1 - fitted fittedᵀ
        residual, leverage = rest - fitted @ (fitted.mT @ rest), fitted.square().sum(-1)

        # An SN has points of only a few samples, so each light curve has its own short list of places in δ.
        size, sample = surveys.stop - surveys.start, effect.sample[group.points]
        seen = torch.zeros(len(sample), samples).scatter_(1, sample, 1.0)
        present = seen.topk(int(seen.sum(1).max())).indices[which]
        relative = torch.stack([base, (FLUX_PER_MAG * data).square()], 1).double() / sigma.double().square()[:, None]
        weights = relative[:, :, None] * ((sample[which, None] == present[..., None]) & real[:, None])[:, None]
        weights, places = weights.flatten(1, 2), torch.cat([present, present + samples], 1)
        exact, fitted = fitted, fitted.float()
        overlaps = torch.stack([(fitted * v[..., None]).mT @ fitted for v in weights.float().unbind(1)], 1).flatten(2)
        fisher = (weights * (1 - 2 * leverage)[:, None]) @ weights.mT + overlaps @ overlaps.mT
        traces = (weights * (1 - leverage)[:, None]).sum(-1)

        if curves is not None:
            in_band = (one_hot(group.band[which], group.bands) * real[..., None]).double()
            moved = in_band * -design[..., coordinates.column("delta_M"), None]
            variance, axes = torch.linalg.eigh(moved.mT @ moved - (moved.mT @ exact) @ (exact.mT @ moved))
            variance, axes = variance.flip(-1).clamp(min=0), axes.flip(-1)
            of_sample = (in_band.mT @ one_hot(sample[which], samples).double()).clamp(max=1)
            measured = group.in_shared(((moved @ axes).mT @ residual).float(), which)
            # Each SN has as many measurements as bands, and keeps them in the places of its channels.
            kept = torch.arange(group.bands) <= group.band.amax(1, keepdim=True)
            channels = (group.channel.amin(1, keepdim=True) + torch.arange(group.bands))[kept]
            columns = (measured, variance, axes.mT.square() @ of_sample, counts.expand_as(variance))
            for whole, part in zip(vars(curves).values(), columns, strict=True):
                whole[surveys, channels] = part.float().unflatten(0, (size, -1))[:, kept]

        found = _zeros(size, 2 * samples, coordinates.shared_size)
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
    total = _zeros(len(flux), 2 * samples, coordinates.shared_size)
    for _, (surveys, found) in sorted(parts.items()):  # in a fixed order, so that the sum's rounding is repeatable
        for name in ("squares", "traces", "fisher"):
            getattr(total, name)[surveys] += getattr(found, name)
    return replace(total, curves=curves)


def _weighted_gram(rows: Tensor, weight: Tensor) -> Tensor:
    """rowsᵀ diag(weight) rows for each survey. Most rows belong to other samples, and have no weight."""
    used = weight.any(0).nonzero()[:, 0]
    scaled = rows.index_select(1, used).mul_(weight[:, used, None].sqrt())
    return scaled.mT @ scaled


def _zeros(surveys: int, size: int, offsets: int) -> ErrorTerms:
    shapes = ((size, offsets + 1, offsets + 1), (size,), (size, size))
    return ErrorTerms(*(torch.zeros(surveys, *shape, dtype=torch.float64) for shape in shapes))  # type: ignore[arg-type]


def well_fitted(summariser: Summariser, rms_residual: Tensor) -> Tensor:
    """Marks the objects that are fitted about as well as most of their sample, before any classifier can say more."""
    found = torch.zeros_like(rms_residual, dtype=torch.bool)
    for sample in summariser.sky.samples:
        own = rms_residual[:, sample.rows].nan_to_num(np.inf)
        found[:, sample.rows] = own <= _POOR * own.median(1, keepdim=True).values
    return found
