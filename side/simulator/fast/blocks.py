"""Fluxes by matrix products, for draws that come in blocks with one Δt.

Draws lie along the last axis, and the work goes one SN at a time, so that it stays in cache. Exponents are to base 2:
torch's `exp` goes through MKL, which takes three times as long as `exp2` on AMD's processors.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from side.priors.parameters import ALL_LOCALS
from side.simulator.fast.model import Tables
from side.simulator.fast.tables import fill_from_tables
from side.simulator.parts import Span, spans
from side.threads import cores, in_threads

_CACHED_CURVES = 2048
"""Light curves whose parameters are gathered at once."""
_KEPT_POINTS = 2**19
"""For this many points, the matrices of the last Δt are kept. They take about 2 kB a point, so 1.1 GB at most."""
_DRAWS_A_THREAD = 48
"""With fewer draws, threads would mostly wait for Python's lock."""


def blocks_of(spans: list[Span]) -> list[Blocks]:
    return [Blocks(span, keep=span.points.stop <= _KEPT_POINTS) for span in spans]


def locals_in(values: Mapping[str, Tensor], span: Span) -> dict[str, Tensor]:
    return {name: values[name][:, span.supernovae] for name in (*ALL_LOCALS, "epsilon") if name in values}


class Blocks:
    """The fast path for one part of a survey. It is not differentiable."""

    def __init__(self, span: Span, keep: bool) -> None:
        self.span, self.keep = span, keep
        self._kept: tuple[object, list[tuple[Tensor, Tensor]]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": None}

    def __call__(self, model: Tables, values: Mapping[str, Tensor], flux: Tensor) -> None:
        """Fill FLUXCAL of shape (blocks, draws, points), when the draws of each block have one Δt."""
        blocks, block, _ = flux.shape
        matrices = self._matrices(model, values["delta_t"][:1]) if blocks == 1 and self.keep else None

        def fill(share: Span) -> None:
            own, out = locals_in(values, share), flux[..., share.points]
            if matrices is None:
                fill_from_tables(model.within(share), own["delta_t"][::block], _parameters(model, own), out)
            else:
                _fill_from_matrices(matrices[share.supernovae], _parameters(model, own), out[0])

        threads = min(cores(), blocks * block // _DRAWS_A_THREAD) if flux.is_cpu else 1
        in_threads(fill, spans(model.slices, max(threads, 1)))

    def _matrices(self, model: Tables, delta_t: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each SN's map from its parameters to its exponents (points × nodes, parameters), and its weights."""
        key = model.phase.dtype, model.phase.device, delta_t.tolist()
        if not (self._kept and self._kept[0] == key):
            (in_phase,), (weights,) = model.in_time(delta_t)
            matrices = []
            for rows in model.slices:
                in_wavelength, in_dust = model.basis[model.channel[rows]].mT.tensor_split([model.knot_shape[1]], -1)
                knots = (in_phase[rows, None, :, None] * in_wavelength[:, :, None]).flatten(2) @ model.knot_matrix.T
                matrix = torch.cat([pad(in_dust, (0, 1), value=1), knots], -1).flatten(0, 1) / math.log(2)
                matrices.append((matrix, weights[rows, None]))
            self._kept = key, matrices
        return self._kept[1]


def _fill_from_matrices(matrices: list[tuple[Tensor, Tensor]], parameters: Iterator[Tensor], flux: Tensor) -> None:
    sizes, curves = [weights.shape[0] for _, weights in matrices], (curve for group in parameters for curve in group)
    space = flux.new_empty(max(sizes), matrices[0][1].shape[-1], len(flux))
    views = {size: (space[:size].flatten(0, 1), space[:size]) for size in set(sizes)}  # every call takes Python's lock
    for (matrix, weights), curve, size, out in zip(matrices, curves, sizes, flux.T[:, None].split(sizes), strict=True):
        rows, terms = views[size]
        torch.mm(matrix, curve, out=rows).exp2_()
        out.copy_(torch.bmm(weights, terms))


def _parameters(model: Tables, values: Mapping[str, Tensor]) -> Iterator[Tensor]:
    """The smooth terms, the grey exponent, 1, θ1 and ε, in groups of shape (SNe, parameters, draws)."""
    dust, grey = model.smooth_and_grey(values)
    scalars = torch.stack([*dust, grey, torch.ones_like(grey), values["theta1"]]).permute(2, 1, 0)
    epsilon = values["epsilon"][..., : len(model.knot_matrix) - 2].transpose(0, 1)
    step = max(_CACHED_CURVES // len(grey), 1)
    return (torch.cat(parts, -1).mT for parts in zip(scalars.split(step), epsilon.split(step), strict=True))
