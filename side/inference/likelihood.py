"""The log ratio of the globals Θ, from a table that has one row for each object and hypothesis h:

    ln r(Θ) = Σ_objects ln Σ_h π_h(Θ) Z_h(Θ) / P_h(Θ)  +  terms that all objects share

π is the share of the analysed objects for which the hypothesis holds. Z is the evidence of the light curve, and of the
survey's keeping it. P is the probability that the survey keeps any such object. A plain survey has one row for each SN,
with π = P = 1. Contaminants add a row to each object, and an inferred redshift adds one for each of its nodes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from side.inference.tiles import PAIRS, Tile, cuts
from side.priors import Population
from side.priors.effect import Index
from side.processes import Repeated
from side.simulator.offsets import SharedOffsets
from side.threads import in_threads

SharedTerm = Callable[[Tile], Tensor]
"""Gives a term of ln r that belongs to no single object, shape (surveys, draws)."""
_NOTHING = -1e30
"""The term of an object under a hypothesis that gives it no row."""


class Hypothesis(Protocol):
    def log_terms(self, tile: Tile) -> Tensor:
        """ln(π Z / P) of the rows that a tile names, in a shape that broadcasts to (surveys, draws, rows)."""


@dataclass(frozen=True)
class Rows:
    """The rows that one hypothesis adds to the table.

    Attributes:
        owner: Each row's object, in rising order. An object may have none. By default, each has exactly one.
        places: Each row's number within the hypothesis, if these are not all of its rows.
        objects: How many objects there are, if the last ones may have no row.
    """

    hypothesis: Hypothesis
    owner: Tensor | None = None
    places: Tensor | None = None
    objects: int | None = None

    @cached_property
    def _starts(self) -> Tensor:
        assert self.owner is not None
        return torch.searchsorted(self.owner, torch.arange((self.objects or int(self.owner[-1]) + 1) + 1))

    def only(self, marked: Tensor) -> "Rows":
        """The rows that are marked."""
        assert self.owner is not None
        places = marked.nonzero()[:, 0] if self.places is None else self.places[marked]
        return Rows(self.hypothesis, self.owner[marked], places, len(self._starts) - 1)

    def of(self, objects: Index) -> tuple[Index, Tensor]:
        """The rows of some objects, and each row's place among those objects."""
        first, counts = self._starts[:-1][objects], self._starts.diff()[objects]
        place = torch.arange(len(first)).repeat_interleave(counts)
        if isinstance(objects, slice):
            return slice(int(first[0]), int(first[0]) + len(place)), place
        return torch.arange(len(place)) + (first - counts.cumsum(0) + counts)[place], place

    def log_each(self, tile: Tile) -> tuple[Tensor, Tensor, Tensor]:
        """The terms of the rows of a tile's objects, ln of each object's sum of them, and each row's place in that."""
        rows, place = self.of(tile.supernovae)
        nothing = torch.full((*tile.shape, len(self._starts[1:][tile.supernovae])), _NOTHING, dtype=torch.float64)
        if not len(place):
            return nothing[..., :0], nothing, place
        terms = self.hypothesis.log_terms(tile.part(rows if self.places is None else self.places[rows]))
        terms = terms.double().expand(*tile.shape, -1)
        top = nothing.scatter_reduce(-1, place.expand_as(terms), terms.detach(), "amax", include_self=False)
        sums = torch.zeros_like(top).index_add(-1, place, (terms - top[..., place]).clamp(min=-60).exp())
        return terms, top + sums.clamp(min=0.5).log(), place

    def log_sums(self, tile: Tile) -> Tensor:
        """ln of the sum of each object's terms."""
        return self.hypothesis.log_terms(tile) if self.owner is None else self.log_each(tile)[1]


@dataclass(frozen=True)
class Likelihood:
    """ln r of several surveys. Each method takes unit coordinates of shape (surveys, draws, globals).

    Attributes:
        table: The rows of each hypothesis. In the first, an object is a normal Ia.
        weight: How much each object counts, shape (surveys, objects). By default, each counts once.
    """

    population: Population
    offsets: SharedOffsets
    table: tuple[Rows, ...]
    shared_terms: tuple[SharedTerm, ...] = ()
    weight: Tensor | None = None
    _on_all_cores: Repeated = field(default_factory=Repeated, init=False, repr=False, compare=False)

    def tiles(self, unit: Tensor) -> Iterator[tuple[slice, Tile]]:
        """Each tile, with the draws that it holds."""
        for surveys, draws, objects in self._cuts(unit):
            yield draws, self._tile(unit[surveys, draws], surveys, objects)

    def _cuts(self, unit: Tensor) -> list[tuple[slice, slice, slice]]:
        owner = self.table[0].owner
        size = self.population.size
        return cuts(unit.shape[:2], torch.arange(size) if owner is None or not len(owner) else owner, size)

    def _tile(self, unit: Tensor, surveys: slice, objects: Index) -> Tile:
        whole = Tile.at(self.population, self.offsets, unit)
        return Tile(self.population, whole.free, whole.shared, objects, surveys)

    def log_terms(self, tile: Tile) -> Tensor:
        """Each object's term of ln r, shape (surveys, draws, objects)."""
        found = reduce(torch.logaddexp, [rows.log_sums(tile) for rows in self.table]).expand(*tile.shape, -1)
        return found if self.weight is None else found * tile.of(self.weight)

    def _of_tile(self, job: tuple[np.ndarray, slice, slice, bool]) -> np.ndarray:
        """One tile's part of ln r, and then of its gradient if that is wanted, along the last axis."""
        values, surveys, objects, with_slope = job
        with torch.set_grad_enabled(with_slope):
            unit = torch.tensor(values, requires_grad=with_slope)
            tile = self._tile(unit, surveys, objects)
            shared = (term(tile) for term in self.shared_terms if objects.start == 0)
            found = sum(shared, self.log_terms(tile).sum(-1))
            slope = torch.autograd.grad(found.sum() + 0 * unit.sum(), unit) if with_slope else ()
        return torch.cat([found.detach()[..., None].double(), *slope], -1).numpy()

    def _summed(self, unit: Tensor, with_slope: bool) -> Tensor:
        """Each tile is differentiated alone, so memory does not grow with the survey."""
        places, values = self._cuts(unit), unit.detach().double().numpy()
        jobs = [(values[surveys, draws], surveys, objects, with_slope) for surveys, draws, objects in places]
        total = np.zeros((*unit.shape[:2], 1 + with_slope * unit.shape[2]))
        for (surveys, draws, _), part in zip(places, self._on_all_cores(self._of_tile, jobs), strict=True):
            total[surveys, draws] += part
        return torch.from_numpy(total)

    def __call__(self, unit: Tensor) -> Tensor:
        """ln r, shape (surveys, draws)."""
        return self._summed(unit, False)[..., 0]

    def with_slope(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """ln r and its gradient."""
        found = self._summed(unit, True)
        # The gradient only proposes moves, which ln r then accepts or rejects. So one that overflows may be zero.
        return found[..., 0], found[..., 1:].nan_to_num(0, 0, 0)

    @torch.no_grad()
    def normal_chance(self, unit: Tensor) -> Tensor:
        """Each object's probability of being a normal Ia, over equally weighted draws. Shape (surveys, objects)."""
        found = torch.zeros(len(unit), self.population.size, dtype=torch.float64)
        for _, tile in self.tiles(unit):
            terms = torch.stack(torch.broadcast_tensors(*(rows.log_sums(tile) for rows in self.table)))
            found[tile.surveys, tile.supernovae] += terms.softmax(0)[0].sum(1) / unit.shape[1]
        return found.clamp(0, 1)

    def row_chances(self, unit: Tensor) -> Tensor:
        """Each row of the first hypothesis, as a share of its object's whole term. Shape (draws, rows).

        Args:
            unit: Draws of one survey's globals, shape (draws, globals).
        """
        first, *others = self.table
        assert first.owner is not None
        found = torch.empty(len(unit), len(first.owner))

        def fill(part: tuple[slice, Tile]) -> None:
            draws, tile = part
            terms, sums, place = first.log_each(tile)
            whole = reduce(torch.logaddexp, [rows.log_sums(tile) for rows in others], sums)
            found[draws, first.of(tile.supernovae)[0]] = (terms - whole[..., place]).exp()[0].float()

        in_threads(fill, list(self.tiles(unit[None])))
        return found

    @torch.no_grad()
    def shares(self, unit: Tensor) -> Iterator[Tensor]:
        """Each object's term of one survey's ln r, in parts of shape (objects, draws)."""
        tile, step = Tile.at(self.population, self.offsets, unit), max(PAIRS // unit.shape[1], 1)
        for many in torch.arange(self.population.size).split(64 * step):
            yield torch.cat(in_threads(lambda objects: self.log_terms(tile.part(objects))[0].T, many.split(step)))
