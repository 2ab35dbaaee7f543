"""Fluxes of many draws that share their Δt. Each SN's exponents are then one matrix product.

Draws lie along the last axis, and the work goes one SN at a time, so that it stays in the processor's cache.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from side.simulator.parts import Span
from side.simulator.propagation import DUST_POWERS

if TYPE_CHECKING:
    from side.simulator.forward import ForwardModel

_CACHED_CURVES = 4096
"""Light curves whose parameters are gathered at once."""
_KEPT_POINTS = 2**19
"""For this many points, the matrices of the last Δt are kept. They take about 2.5 kB a point, so 1.3 GB at most."""


def blocks_of(spans: list[Span]) -> list[Blocks]:
    return [Blocks(span, keep=span.points.stop <= _KEPT_POINTS) for span in spans]


class Blocks:
    """The fast path for one part of a survey. It is not differentiable."""

    def __init__(self, span: Span, keep: bool) -> None:
        self.span, self.keep = span, keep
        self._kept: tuple[object, list[tuple[Tensor, Tensor]]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": None}

    def __call__(self, model: ForwardModel, values: Mapping[str, Tensor], flux: Tensor) -> None:
        """Fill FLUXCAL of shape (blocks, draws, points), when the draws of each block have one Δt."""
        if len(flux) == 1:
            self._one(model, values, flux[0])
        else:
            _several(model, values, flux)

    def _one(self, model: ForwardModel, values: Mapping[str, Tensor], flux: Tensor) -> None:
        nodes, draws = model.weights.shape[1], len(flux)
        space, parts = _space(model, draws), flux.T.split(_sizes(model))
        curves = (curve for group in _parameters(model, values) for curve in group.mT)
        for (matrix, weights), curve, out in zip(
            self._matrices(model, values["delta_t"][:1]), curves, parts, strict=True
        ):
            terms = torch.mm(matrix, curve, out=space[: len(matrix) * draws].view(-1, draws)).exp2_()
            out.copy_(torch.bmm(weights, terms.view(-1, nodes, draws))[:, 0])

    def _matrices(self, model: ForwardModel, delta_t: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        """Each SN's map from its parameters to its exponents (points × nodes, parameters), and its weights."""
        key = model.phase.dtype, model.phase.device, delta_t.tolist()
        if self._kept and self._kept[0] == key:
            return self._kept[1]
        to_terms = _to_terms(model)
        matrices = (
            (
                (to_terms @ design[0].flatten(1)).unflatten(1, design.shape[2:]).permute(2, 1, 0).flatten(0, 1),
                weights[0, :, None],
            )
            for design, weights in _designs(model, delta_t)
        )
        if not self.keep:
            return matrices
        self._kept = key, list(matrices)
        return self._kept[1]


def _several(model: ForwardModel, values: Mapping[str, Tensor], flux: Tensor) -> None:
    (blocks, block, _), to_terms = flux.shape, _to_terms(model)
    space, parts = _space(model, blocks * block), flux.mT.split(_sizes(model), 1)
    curves = (
        curve for group in _parameters(model, values) for curve in (group @ to_terms).unflatten(1, (blocks, block)).mT
    )
    for (design, weights), curve, out in zip(_designs(model, values["delta_t"][::block]), curves, parts, strict=True):
        terms = space[: weights.numel() * block].view(blocks, -1, block)
        torch.bmm(design.flatten(2).mT, curve, out=terms).exp2_()
        out.copy_(terms.unflatten(1, design.shape[2:]).mul_(weights.mT[..., None]).sum(1))


def _sizes(model: ForwardModel) -> list[int]:
    return [rows.stop - rows.start for rows in model.slices]


def _space(model: ForwardModel, numbers: int) -> Tensor:
    """Room for this many numbers at every node of the longest light curve."""
    return model.phase.new_empty(numbers * model.weights.shape[1] * max(_sizes(model)))


def _parameters(model: ForwardModel, values: Mapping[str, Tensor]) -> Iterator[Tensor]:
    """A_V R_V^p, the grey exponent, 1, θ1 and ε, in groups of shape (SNe, draws, parameters)."""
    dust, grey = model.dust_and_grey(values)
    scalars = torch.stack([*dust, grey, torch.ones_like(grey), values["theta1"]]).permute(2, 1, 0)
    epsilon = values["epsilon"][..., : len(model.knot_matrix) - 2].transpose(0, 1)
    step = max(_CACHED_CURVES // len(grey), 1)
    return (torch.cat(parts, -1) for parts in zip(scalars.split(step), epsilon.split(step), strict=True))


def _to_terms(model: ForwardModel) -> Tensor:
    """The map from those parameters to A_V R_V^p, the grey exponent and the knots' values, all over ln 2.

    torch's `exp` goes through MKL, which takes three times as long as `exp2` on AMD's processors.
    """
    return torch.block_diag(torch.eye(len(DUST_POWERS) + 1).to(model.knot_matrix), model.knot_matrix) / math.log(2)


def _designs(model: ForwardModel, delta_t: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Each SN's exponents for unit terms (blocks, terms, nodes, points), and weights (blocks, points, nodes).

    Each design overwrites the one before.
    """
    (phases, wavelengths), nodes, dust = model.knot_shape, model.weights.shape[1], len(DUST_POWERS)
    in_phase, weights = model.in_time(delta_t)
    in_phase, terms = in_phase.mT.contiguous()[:, :, None, None], dust + 1 + phases * wavelengths
    bases, space = (
        model.basis.permute(1, 2, 0).contiguous().index_select(2, model.channel),
        _space(model, len(delta_t) * terms),
    )
    for rows in model.slices:
        basis, shape = bases[..., rows], torch.Size([len(delta_t), terms, nodes, rows.stop - rows.start])
        design = space[: shape.numel()].view(shape)
        design[:, :dust], design[:, dust] = basis[wavelengths:], 1
        torch.mul(in_phase[..., rows], basis[:wavelengths], out=design[:, dust + 1 :].unflatten(1, model.knot_shape))
        yield design, weights[:, rows]
