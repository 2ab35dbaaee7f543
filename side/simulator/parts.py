"""Runs of consecutive SNe. A large survey is worked on one run at a time.

SNe are independent given the globals. So the cost of a light curve, and the room that fluxes take, need not depend on
how many others there are.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor, nn

_POINTS = 2**13
"""In a part, roughly. Its fluxes in 512 surveys then stay in the processor's last cache."""
Module = TypeVar("Module", bound=nn.Module)


class Span(NamedTuple):
    """Where a part lies among a survey's SNe, and among its points."""

    supernovae: slice
    points: slice

    def within(self, slices: Sequence[slice]) -> list[slice]:
        """Where each of its SNe lies among its own points, given where every SN lies in the survey."""
        start = self.points.start
        return [slice(rows.start - start, rows.stop - start) for rows in slices[self.supernovae]]


def spans(slices: Sequence[slice], count: int | None = None) -> list[Span]:
    """Parts of nearly equal size, for SNe with these points: at most `count`, or as many as suit the cache."""
    starts, total = np.array([rows.start for rows in slices]), slices[-1].stop
    cuts = np.searchsorted(starts, np.linspace(0, total, (count or max(total // _POINTS, 1)) + 1))
    edges = np.unique(cuts).tolist()
    return [
        Span(slice(first, end), slice(slices[first].start, slices[end - 1].stop))
        for first, end in zip(edges, edges[1:], strict=False)
    ]


def view(module: Module, **buffers: Tensor) -> Module:
    """A copy with some other buffers. It shares all that is not then assigned."""
    other = copy.copy(module)
    other._buffers, other._modules = module._buffers | buffers, dict(module._modules)
    return other
