"""The likelihood is worked out one tile at a time: some SNe, at some values of the globals, in some surveys."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from side.priors.effect import Index
from side.threads import cores

PAIRS = 2**13
"""Pairs of an SN and a value of the globals in one tile. Their quadrature nodes then stay in the processor's cache."""
_FEWEST_PAIRS = 2**12
"""A small piece of work is shared between the cores if that leaves each about so many pairs."""


class Point(NamedTuple):
    """Values of the globals, and what follows from them for all SNe alike. Shapes start with (surveys, draws).

    Attributes:
        values: The free globals in the population's order, shape (..., globals).
        shared: The shared offsets x, shape (..., offsets). None if there are none.
        probed: The selection's own coordinates y. None if it has none.
    """

    values: Tensor
    shared: Tensor | None = None
    probed: Tensor | None = None

    def part(self, surveys: slice, draws: slice) -> "Point":
        shared, probed = (None if part is None else part[surveys, draws] for part in (self.shared, self.probed))
        return Point(self.values[surveys, draws], shared, probed)


@dataclass(frozen=True)
class Tile:
    """One piece of the likelihood. Whatever is worked out for it has shape (surveys, draws, SNe).

    Attributes:
        names: The names of the free globals.
        point: The globals of this tile alone.
        supernovae: Which SNe it holds.
        surveys: Which surveys it holds.
    """

    names: tuple[str, ...]
    point: Point
    supernovae: Index
    surveys: slice

    @cached_property
    def free(self) -> dict[str, Tensor]:
        """The free globals by name, shape (surveys, draws, 1)."""
        return dict(zip(self.names, self.point.values.float()[..., None, :].unbind(-1), strict=True))

    def of(self, data: Tensor) -> Tensor:
        """This tile's part of data of shape (surveys, SNe, ...), with an axis of length 1 for the draws."""
        return data[self.surveys, None, self.supernovae]


def cuts(shape: Sequence[int], supernovae: int) -> list[tuple[slice, slice, slice]]:
    """The surveys, draws and SNe of each tile. `shape` is (surveys, draws).

    A tile takes as many SNe as it can, then draws, and then surveys.
    """
    room = min(max(math.prod(shape) * supernovae // cores(), _FEWEST_PAIRS), PAIRS)
    slices: list[list[slice]] = []
    for size in (supernovae, *reversed(shape)):
        step = -(-size // max(round(size / room), 1))
        slices.insert(0, [slice(start, start + step) for start in range(0, size, step)])
        room = max(room // step, 1)
    return [(a, b, c) for a in slices[0] for b in slices[1] for c in slices[2]]
