"""Fluxes for blocks of draws that each have their own Δt.

An exponent is a spline in phase, so each band's is first tabulated at the phase knots, whatever Δt is. A point then
mixes those few rows. Dust and δM are one more row, which every point takes whole.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from side.simulator.fast.model import Tables

_WIDE = 64
"""From this many draws in a block, a matrix product is the faster way to sum over the nodes."""


def fill_from_tables(model: Tables, delta_t: Tensor, parameters: Iterator[Tensor], flux: Tensor) -> None:
    """Fill FLUXCAL of shape (blocks, draws, points), from parameters in groups of shape (SNe, parameters, draws)."""
    (blocks, block, _), nodes = flux.shape, model.weights.shape[1]
    sizes = [rows.stop - rows.start for rows in model.slices]
    in_phase, weights = model.in_time(delta_t)
    bands, counts = model.runs()
    place = torch.from_numpy(_places(counts, blocks)).to(flux.device)
    weights = torch.empty_like(weights).view(-1, nodes).index_copy_(0, place.flatten(), weights.flatten(0, 1))
    place -= blocks * place.new_tensor([rows.start for rows in model.slices])[model.owner]
    runs = zip(bands.tolist(), counts.tolist(), pad(in_phase, (0, 1), value=1).split(counts.tolist(), 1), strict=True)
    space = flux.new_empty(blocks * max(sizes), nodes, block)
    for table, weight, own, out in zip(
        _tables(model, parameters, blocks),
        weights.split([blocks * size for size in sizes]),
        place.split(sizes, 1),
        flux.mT.split(sizes, 1),
        strict=True,
    ):
        done = 0
        while done < len(weight):
            band, count, mixing = next(runs)
            torch.bmm(mixing, table[band], out=space[done : (done := done + blocks * count)].view(blocks, count, -1))
        terms = space[:done].exp2_()
        sums = torch.bmm(weight[:, None], terms) if block >= _WIDE else terms.mul_(weight[..., None]).sum(1)
        out.copy_((sums if blocks == 1 else sums.index_select(0, own.flatten())).view_as(out))


def _places(counts: np.ndarray, blocks: int) -> np.ndarray:
    """Where each (block, point) lies in the order of run, block and point, for runs of these lengths."""
    start, length = (counts.cumsum() - counts).repeat(counts), counts.repeat(counts)
    return (blocks - 1) * start + np.arange(blocks)[:, None] * length + np.arange(len(start))


def _tables(model: Tables, parameters: Iterator[Tensor], blocks: int) -> Iterator[Tensor]:
    """Each SN's exponents to base 2, shape (bands, blocks, phase knots + 1, nodes × draws)."""
    (phases, wavelengths), nodes, scalars = model.knot_shape, model.weights.shape[1], model.smooth_count + 1
    width = max(wavelengths, scalars)
    knots = pad(model.knot_matrix.T.unflatten(0, model.knot_shape), (scalars, 0, 0, width - wavelengths))
    dust = pad(torch.eye(scalars).to(knots), (0, len(model.knot_matrix), 0, width - scalars))
    to_rows = torch.cat([*knots, dust]) / math.log(2)
    in_wavelength, in_dust = model.basis.mT.flatten(0, 1).tensor_split([wavelengths], 1)
    in_dust = pad(pad(in_dust, (0, 1), value=1), (0, width - scalars))
    bases = torch.stack([*[pad(in_wavelength, (0, width - wavelengths))] * phases, in_dust])
    curves = (curve for group in parameters for curve in (to_rows @ group).unflatten(1, (-1, width)))
    for basis, curve in zip(bases.split((model.band_counts * nodes).tolist(), 1), curves, strict=True):
        table = torch.bmm(basis, curve).view(phases + 1, -1, nodes, blocks, curve.shape[-1] // blocks)
        yield table.permute(1, 3, 0, 2, 4).flatten(3)
