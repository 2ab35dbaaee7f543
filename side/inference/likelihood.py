"""The log ratio of the globals Θ: one sum over the objects, each of which sums over its hypotheses h.

    ln r(Θ) = Σ_objects ln [ S(Θ) Σ_h π_h(Θ) Z_h(Θ) / P_h(Θ) ]

`side.inference.hypotheses` explains π, Z and P. S is the probability that the rules keep the observed light curve,
which depends on Θ only if a rule has a free parameter. If the flux errors are inferred, `side.summaries.errors` adds
one more term.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from side.effects.contaminants import contaminants_of
from side.effects.flux_errors import flux_errors_of
from side.inference.hypotheses import Contaminant, Hypothesis, NormalIa
from side.inference.ratios import Ratios
from side.inference.selection.term import Selection
from side.inference.tiles import PAIRS, Point, Tile, cuts
from side.integrals.normal import as_normal
from side.priors import Population
from side.priors.effect import Index, overrides
from side.sampling.target import Target
from side.summaries.errors import variances
from side.summaries.kept import log_kept
from side.summaries.summariser import Summariser
from side.threads import in_threads

_EVERY = slice(None)


@dataclass(frozen=True)
class Likelihood:
    """ln r of several surveys. Each method takes unit coordinates of shape (surveys, draws, globals).

    Attributes:
        counted: Marks the SNe that take part, shape (SNe,). By default, all do. If it is given, the residuals of all
            SNe still measure the flux errors, but at the held offsets, of which they then say nothing.
    """

    ratios: Ratios
    summariser: Summariser
    population: Population
    selection: Selection | None = None
    counted: Tensor | None = None

    @cached_property
    def normal_ia(self) -> NormalIa:
        contaminants = None if self.ratios.log_odds is None else contaminants_of(self.population)
        return NormalIa(self.ratios, self.summariser.coordinates, self.population, self.selection, contaminants)

    @cached_property
    def hypotheses(self) -> list[Hypothesis]:
        """The first is always that the object is a normal Ia."""
        if (effect := self.normal_ia.contaminants) is None:
            return [self.normal_ia]
        return [self.normal_ia, Contaminant(self.ratios, self.population, effect, self.selection)]

    def target(self) -> Target:
        """The posteriors, as the sampler takes them."""

        def subset(rows: Tensor) -> Target:
            return replace(self, ratios=self.ratios[rows]).target()

        # A limit's posterior has a long tail, since a far brighter one tilts the sample in much the same way.
        limits = [name for own in self.summariser.sky.free for name in own.values()]
        normal = torch.tensor(
            [as_normal(p) is not None and k not in limits for k, p in self.population.globals.items()]
        )
        return Target(self, len(self.ratios), len(normal), self.with_slope, subset, normal)

    def point(self, unit: Tensor) -> Point:
        """The globals, and what follows from them for all SNe alike."""
        values = self.population.stacked(unit)
        free = dict(zip(self.population.globals, values.unbind(-1), strict=True))
        shared = self.summariser.offsets(free) if self.summariser.offsets.size else None
        probed = None if self.selection is None else self.selection.prepared().expansion.coordinates(free)
        return Point(values, shared, probed)

    def tile(self, point: Point, supernovae: Index = _EVERY, surveys: slice = _EVERY) -> Tile:
        return Tile(tuple(self.population.globals), point, supernovae, surveys)

    def _cuts(self, shape: torch.Size) -> list[tuple[slice, slice, slice]]:
        return cuts(shape, self.population.size)

    def log_hypotheses(self, tile: Tile) -> list[Tensor]:
        """Each object's term as a normal Ia, and then as a contaminant if it may be one."""
        return [hypothesis.log_term(tile) for hypothesis in self.hypotheses]

    def log_terms(self, tile: Tile) -> Tensor:
        """Each object's term of ln r, but for what `_log_common` adds. Shape (surveys, draws, SNe)."""
        found = reduce(torch.logaddexp, self.log_hypotheses(tile))
        if self.selection is not None and self.selection.expansion.names and self.ratios.kept is not None:
            measures, spread = tile.of(self.ratios.kept.measures), tile.of(self.ratios.kept.spread)
            found = found + log_kept(self.summariser.sky, measures, tile.free, only_free=True, spread=spread)
        if self.counted is not None:
            found = found * self.counted[tile.supernovae]
        return found.expand(*tile.point.values.shape[:2], -1)

    @cached_property
    def _offset_normal_equations(self) -> tuple[Tensor, Tensor] | None:
        """If every object is a Ia, their measurements of the shared offsets add up to one precision and one pull."""
        if (shared := self.ratios.normal.shared) is None or len(self.hypotheses) > 1:
            return None
        shared = shared if self.counted is None else shared[:, self.counted]
        design = shared.design.flatten(1, 2).double()
        return design.mT @ design, shared.target.flatten(1)[:, None].double() @ design

    def _log_offsets(self, point: Point) -> Tensor:
        """The sum of `NormalIa.log_offsets` over the SNe, where `log_terms` leaves it out."""
        if self._offset_normal_equations is None or point.shared is None:
            return torch.zeros(())
        precision, pull = self._offset_normal_equations
        return ((pull - point.shared @ precision / 2) * point.shared).sum(-1)

    def _log_errors(self, point: Point) -> Tensor:
        """What the residuals say of the flux errors."""
        if self.ratios.errors is None or (effect := flux_errors_of(self.population)) is None:
            return torch.zeros(())
        shape, offsets = point.values.shape[:2], self.summariser.offsets
        fixed = {name: torch.tensor(value).double().expand(shape) for name, value in self.population.fixed.items()}
        values = fixed | dict(zip(self.population.globals, point.values.unbind(-1), strict=True))
        change = variances(effect.by_sample(values)) - variances(effect.by_sample(offsets.values(offsets.at)))
        shared = change[..., :0] if point.shared is None else point.shared
        return self.ratios.errors.log_likelihood(change, shared if self.counted is None else 0 * shared)

    def _log_common(self, point: Point) -> Tensor:
        """The terms that are summed over the SNe in advance, and the likelihood of any other data."""
        found = self._log_offsets(point) + self._log_errors(point)
        if self.ratios.real is None or not overrides(self.population.effects, "log_likelihood"):
            return found
        free = dict(zip(self.population.globals, point.values.split(1, -1), strict=True))
        return found + self.population.log_external(free) * self.ratios.real[:, None]

    def _summed(self, point: Point, work: Callable[[Tile], list[Tensor]], totals: list[Tensor]) -> list[Tensor]:
        """Add what `work` gives for each tile to the totals, whose shapes start with (surveys, draws)."""
        places = self._cuts(point.values.shape[:2])
        tiles = [self.tile(point.part(surveys, draws), rows, surveys) for surveys, draws, rows in places]
        for (surveys, draws, _), parts in zip(places, in_threads(work, tiles), strict=True):
            for total, part in zip(totals, parts, strict=True):
                total[surveys, draws] += part
        return totals

    @torch.no_grad()
    def __call__(self, unit: Tensor) -> Tensor:
        """ln r, shape (surveys, draws)."""
        point, zero = self.point(unit), torch.zeros(unit.shape[:2], dtype=torch.float64)
        return self._summed(point, lambda tile: [self.log_terms(tile).sum(-1)], [zero])[0] + self._log_common(point)

    @torch.enable_grad()
    def with_slope(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """ln r and its gradient. Each tile is differentiated alone, so memory does not grow with the survey."""

        @torch.enable_grad()
        def work(tile: Tile) -> list[Tensor]:
            own = Point._make(None if part is None else part.detach().requires_grad_() for part in tile.point)
            found = self.log_terms(replace(tile, point=own)).sum(-1)
            leaves = [part for part in own if part is not None]
            return [found.detach(), *torch.autograd.grad(found.sum(), leaves, materialize_grads=True)]

        unit = unit.detach().requires_grad_()
        point = self.point(unit)
        parts = [part for part in point if part is not None]
        zeros = [torch.zeros(unit.shape[:2], dtype=torch.float64), *map(torch.zeros_like, parts)]
        total, *slopes = self._summed(point, work, zeros)
        common = self._log_common(point)
        chained = common.sum() + sum((part * slope).sum() for part, slope in zip(parts, slopes, strict=True))
        # The gradient only proposes moves, which ln r then accepts or rejects. So one that overflows may be zero.
        return total + common.detach(), torch.autograd.grad(chained, unit)[0].nan_to_num(0, 0, 0)

    @torch.no_grad()
    def normal_chance(self, unit: Tensor) -> Tensor:
        """Each object's probability of being a normal Ia, over equally weighted draws. Shape (surveys, SNe)."""
        point, found = self.point(unit), torch.zeros(len(unit), self.population.size, dtype=torch.float64)
        for surveys, draws, rows in self._cuts(unit.shape[:2]):
            tile = self.tile(point.part(surveys, draws), rows, surveys)
            terms = torch.stack(torch.broadcast_tensors(*self.log_hypotheses(tile)))
            found[surveys, rows] += terms.softmax(0)[0].sum(1) / unit.shape[1]
        return found.clamp(0, 1)

    @torch.no_grad()
    def shares(self, unit: Tensor) -> Iterator[Tensor]:
        """Each SN's whole term of one survey's ln r, in parts of shape (SNe, draws)."""
        point, step = self.point(unit), max(PAIRS // unit.shape[1], 1)

        def share(rows: Tensor) -> Tensor:
            tile = self.tile(point, rows)
            offsets = 0.0 if self._offset_normal_equations is None else self.normal_ia.log_offsets(tile)
            return (self.log_terms(tile) + offsets)[0].T

        for many in torch.arange(self.population.size).split(64 * step):
            yield torch.cat(in_threads(share, many.split(step)))
