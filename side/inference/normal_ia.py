"""The hypothesis that an object is a normal Ia at a known redshift, drawn from the population."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from side.inference.ratios import Ratios
from side.inference.selection.observed import Observed
from side.inference.selection.term import Chance
from side.inference.tiles import Tile
from side.integrals.evidence import Integrand, log_evidence
from side.integrals.normal import Quadratic, stand_in
from side.priors import Population
from side.summaries.summariser import Summariser

_IMPOSSIBLE = -1e30
"""The log evidence where the integral breaks down, which it does only at absurd values of the globals."""


@dataclass(frozen=True)
class NormalIa:
    """The hypothesis of a normal Ia, with one row for each SN of its own population.

    Attributes:
        selection: Gives P. Without it, P = 1.
        log_shares: Each gives one term of ln π.
        log_constant: The part of ln Z that the ratios leave out, shape (surveys, rows). It matters only where an object
            has other rows too.
        with_offsets: False leaves out the part of ln Z that depends on the shared offsets alone. Where each object has
            one row, that is far quicker to sum over the survey in advance.
        shared_places: Each row's place in the ratios' shared part, if that holds `only` some of the rows.
    """

    ratios: Ratios
    summariser: Summariser
    population: Population
    selection: Chance | None = None
    log_shares: tuple[Callable[[Tile], Tensor], ...] = ()
    log_constant: Tensor | None = None
    with_offsets: bool = True
    shared_places: Tensor | None = None

    def tile(self, unit: Tensor) -> Tile:
        """All of its rows, at unit coordinates of shape (surveys, draws, globals)."""
        return Tile.at(self.population, self.summariser.offsets, unit)

    def only(self, rows: Tensor) -> "NormalIa":
        """A copy for tiles of these rows alone, in rising order. Their largest matrices then lie side by side."""
        if (shared := self.ratios.normal.shared) is None:
            return self
        ratios = replace(self.ratios, normal=replace(self.ratios.normal, shared=shared[:, rows]))
        return replace(self, ratios=ratios, shared_places=torch.searchsorted(rows, torch.arange(self.population.size)))

    def _in_shared(self, tile: Tile) -> Tile:
        if self.shared_places is None:
            return tile
        places = self.shared_places[tile.supernovae]
        first, last = int(places[0]), int(places[-1])
        return tile.part(slice(first, last + 1) if (places.diff() == 1).all() else places)

    @cached_property
    def observed(self) -> Observed:
        return Observed(self.summariser.sky)

    @cached_property
    def _matrices(self) -> Tensor:
        """The design, its precision, and how the estimate of u follows the target. Shape (3, D, D, surveys, rows)."""
        design, width = self.ratios.normal.design.double(), self.summariser.width[self.summariser.coordinates.u]
        precision = design.mT @ design
        gain = torch.linalg.solve_ex(precision + torch.diag(width**-2), design.mT)[0]
        return torch.stack([design, precision, gain]).permute(0, 3, 4, 1, 2).contiguous()

    def integrand(self, tile: Tile, quadratic: Quadratic) -> Integrand:
        """Each row's `quadratic`, with the priors of its locals."""
        ratios, coordinates = self.ratios, self.summariser.coordinates
        measured = coordinates.named(tile.of(ratios.estimates.measured))
        error = coordinates.named(tile.of(ratios.estimates.error))
        factors = {name: stand_in(tile.priors[name], measured[name], error[name]) for name in coordinates.before_dust}
        tilt = None if ratios.tilt is None else tile.of(ratios.tilt).movedim(-1, 0).contiguous()
        return Integrand(quadratic, factors, tile.priors, tilt, tile.slopes, tile.dust_power)

    def quadratic(self, tile: Tile) -> Quadratic:
        """The normal part of each row's ratio at the tile's shared offsets, times the chance that the rules keep it."""
        ratios, coordinates, normal = self.ratios, self.summariser.coordinates, self.ratios.normal
        design, precision, gain = tile.of_last(self._matrices)
        target, estimate = (tile.of(part).movedim(-1, 0).double() for part in (normal.target, ratios.estimates.mean))
        if normal.shared is not None:
            moved = _times_offsets(normal.shared.coupling, self._in_shared(tile)).movedim(-1, 0).contiguous().double()
            target = target - moved
            estimate = estimate if ratios.rules is None else estimate - (gain * moved).sum(1)
        quadratic = Quadratic.of_terms(coordinates.names, precision, design, target)
        return quadratic if ratios.rules is None else self.observed.times(quadratic, estimate, ratios.rules, tile)

    def log_terms(self, tile: Tile) -> Tensor:
        """If the population is a mixture, Z and P are each the mean over its components."""
        tile = tile if tile.population is self.population else replace(tile, population=self.population)
        quadratic = self.quadratic(tile)
        found = tile.log_mean(lambda case: log_evidence(self.integrand(case, quadratic)).nan_to_num(_IMPOSSIBLE))
        if (selection := self.selection) is not None:
            found = found - tile.log_mean(lambda case: selection.log_chance(case, case.priors))
        if self.with_offsets and (shared := self.ratios.normal.shared) is not None:
            moved = _times_offsets(shared.design, own := self._in_shared(tile))
            found = found + (moved * (own.of(shared.target) - moved / 2)).sum(-1)
        if self.log_constant is not None:
            found = found + tile.of(self.log_constant)
        return sum((log_share(tile) for log_share in self.log_shares), found)


def _times_offsets(matrix: Tensor, tile: Tile) -> Tensor:
    """Each row's matrix of shape (size, offsets) times the tile's offsets. Shape (surveys, draws, rows, size)."""
    own = matrix[tile.surveys, tile.supernovae]
    return (tile.shared.to(own.dtype) @ own.flatten(1, 2).mT).unflatten(-1, own.shape[1:3])
