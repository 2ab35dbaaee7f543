"""The likelihood is worked out one tile at a time: some objects, at some values of the globals, in some surveys."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from side.integrals.normal import Prior
from side.priors import Population
from side.priors.columns import Columns
from side.priors.effect import Index
from side.priors.locals import slopes
from side.priors.population import EVERY, Switches
from side.simulator.offsets import SharedOffsets
from side.threads import cores

PAIRS = 2**14
"""Pairs of a row and a value of the globals in one tile. Their quadrature nodes then stay in the processor's cache."""
_FEWEST_PAIRS = 2**11
"""A small piece of work is shared between the cores if that leaves each about so many pairs."""
_DRAWS_TOGETHER = 32
"""Draws in one tile, which share each pass over its rows' large matrices."""


@dataclass(frozen=True)
class Tile:
    """One piece of the likelihood. Whatever is worked out for it has shape (surveys, draws, SNe).

    Attributes:
        free: The free globals by name, shape (surveys, draws, 1).
        shared: The shared offsets x that they give, shape (surveys, draws, offsets).
        supernovae: Which of the population's SNe it holds.
        surveys: Which surveys it holds.
        switches: The 1 or 0 of each switch, which picks one component of a mixture.
    """

    population: Population
    free: Columns
    shared: Tensor
    supernovae: Index
    surveys: slice
    switches: Switches | None = None

    @classmethod
    def at(cls, population: Population, offsets: SharedOffsets, unit: Tensor) -> "Tile":
        """All of the SNe, at unit coordinates of shape (surveys, draws, globals)."""
        free = population.columns(population.stacked(unit).float()[..., None, :])
        shared = offsets(free)[..., 0, :] if offsets.size else unit.new_zeros(*unit.shape[:2], 0).double()
        return cls(population, free, shared, EVERY, EVERY)

    def part(self, supernovae: Index) -> "Tile":
        return replace(self, supernovae=supernovae)

    @property
    def shape(self) -> torch.Size:
        """The numbers of surveys and of draws."""
        return self.shared.shape[:2]

    @cached_property
    def given(self) -> Mapping[str, Tensor]:
        """The parameters of these SNe's population, at these globals."""
        return self.population.given(self.free, self.supernovae, self.switches)

    @property
    def slopes(self) -> dict[str, Tensor]:
        """The change of δM's mean for a unit of each other local. Its prior leaves those out."""
        return slopes(self.given)

    @property
    def dust_power(self) -> Tensor | None:
        """The power of R_V that multiplies A_V, if any. Its prior leaves that out."""
        return self.given.get("dust_power")

    @cached_property
    def cases(self) -> list[tuple[Tensor, "Tile"]]:
        """ln of the share of each component of a mixture, before any selection, with that component's own tile."""
        return [
            (share, replace(self, switches=own)) for share, own in self.population.cases(self.free, self.supernovae)
        ]

    def log_mean(self, log_value: Callable[["Tile"], Tensor]) -> Tensor:
        """ln of the mean of something over the components of the population, which may be only one."""
        if not self.population.switches:
            return log_value(self)
        return reduce(torch.logaddexp, [log_share + log_value(case) for log_share, case in self.cases])

    def drawn(self, log_evidence: Callable[["Tile"], Tensor], uniform: Tensor) -> tuple["Tile", dict[str, Tensor]]:
        """The tile with each SN in one component, drawn from its posterior, and each switch's posterior probability.

        Args:
            uniform: Random numbers of shape (surveys, draws, SNe).
        """
        if not (names := self.population.switches):
            return self, {}
        terms = [(log_share + log_evidence(case)).expand_as(uniform) for log_share, case in self.cases]
        weights = torch.stack(terms).nan_to_num(-1e30, -1e30, -1e30).softmax(0)
        chosen = (weights.cumsum(0) < uniform).sum(0).clamp(max=len(weights) - 1)
        states = {name: torch.stack([case.switches[name] for _, case in self.cases]) for name in names}  # type: ignore[index]
        chances = {name: torch.tensordot(own.to(weights), weights, 1) for name, own in states.items()}
        return replace(self, switches={name: own[chosen] for name, own in states.items()}), chances

    @cached_property
    def priors(self) -> Mapping[str, Prior]:
        """The prior of each local, for these SNe at these globals."""
        return self.population.priors_given(self.given, self.supernovae)

    def of(self, data: Tensor) -> Tensor:
        """This tile's part of data of shape (surveys, SNe, ...), with an axis of length 1 for the draws."""
        return data[self.surveys, None, self.supernovae]

    def of_last(self, data: Tensor) -> Tensor:
        """This tile's part of data of shape (..., surveys, SNe)."""
        return data[..., self.surveys, None, self.supernovae]


def cuts(shape: Sequence[int], owner: Tensor, objects: int) -> list[tuple[slice, slice, slice]]:
    """The surveys, draws and objects of each tile.

    Args:
        shape: The numbers of surveys and of draws.
        owner: The object of each row that takes an integral, in rising order.
        objects: How many objects there are.
    """
    room = min(max(math.prod(shape) * len(owner) // cores(), _FEWEST_PAIRS), PAIRS)
    parts = max(round(len(owner) * min(math.ceil(shape[1] / cores()), _DRAWS_TOGETHER) / room), 1)
    edges = sorted({0, *owner[torch.arange(1, parts) * len(owner) // parts].tolist(), objects})
    slices, room = [[slice(*ends) for ends in zip(edges, edges[1:], strict=False)]], max(room * parts // len(owner), 1)
    for size in reversed(shape):
        step = math.ceil(size / max(round(size / room), 1))
        slices.insert(0, [slice(start, start + step) for start in range(0, size, step)])
        room = max(room // step, 1)
    return [(a, b, c) for a in slices[0] for b in slices[1] for c in slices[2]]
