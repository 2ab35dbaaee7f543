"""The probability that a survey keeps a contaminant, at each object's redshift and cadence.

An object with no spectrum may be a contaminant at any redshift. For those, the probability is a function of redshift,
and is averaged over the cadences of their survey.

If a rule has free parameters, the simulations give the distribution of what it measures, such as a peak magnitude. The
probability then follows at any values of them. Several such rules of one survey are taken to be independent.

It does not depend on the shared offsets, since a contaminant's evidence does not either. The two would nearly cancel,
and either alone would let each of thousands of contaminants pull on the zero points and the SED.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from side.effects.contaminants import Contaminants
from side.effects.photo_z import PhotoZ
from side.inference.selection.expansion import Expansion
from side.inference.selection.table import Priors
from side.inference.tiles import Tile
from side.priors.effect import Index
from side.priors.population import EVERY
from side.progress import progress
from side.simulator.curves import Curves
from side.simulator.sky import Sample
from side.simulator.transients import BRIGHTEST, FAINTEST, Transients
from side.summaries.cuts import full_fit
from side.summaries.measures import LEAST_CHANCE
from side.survey.selection.rules import chance
from side.tensors import interpolate

_TRANSIENTS, _BRIGHTNESSES = 192, 16
"""How many contaminants are simulated for each object, and at how many brightnesses each of them is tried."""
_FITTED = 512
"""Contaminants of a survey that are fitted, if a rule cuts on the fit."""
_OBJECTS_AT_ONCE = 8
_MEASURES, _PILOT_OBJECTS = 256, 16
"""A measure's distribution has so many nodes. Their range is found from so many objects across the redshifts."""
_LEAST = 1e-9
_REDSHIFTS, _CADENCES = 16, 16
"""The function of redshift is simulated at so many values, on so many of its survey's cadences at each."""


class Measured(NamedTuple):
    """What one rule measures of the contaminants that pass the rules without free parameters.

    Attributes:
        nodes: Evenly spaced values of the measure, shape (nodes,).
        mass: The share of those contaminants at each node, shape (rows, families, nodes). It is 0 in the rows that the
            rule does not apply to.
    """

    nodes: Tensor
    mass: Tensor


@dataclass(frozen=True)
class OthersChance:
    """Each family's P. The rows are a survey's objects, unless they are `by_redshift`.

    Attributes:
        usual: ln of the chance of passing the rules that have no free parameters, shape (rows, families).
        measured: For each of the other rules, by its place among all the rules.
        between: For a function of redshift, the weights that carry ln P from the simulated values to the cells. Shape
            (redshifts, cells).
    """

    expansion: Expansion
    effect: Contaminants
    usual: Tensor
    measured: dict[int, Measured]
    between: Tensor | None = None

    @classmethod
    @torch.no_grad()
    def simulate(cls, expansion: Expansion, effect: Contaminants, wanted: Tensor) -> "OthersChance":
        """For the objects that `wanted` marks. The rest get P = 1."""
        sky, shape = expansion.sky, (len(wanted), len(effect.families))
        found = cls(expansion, effect, torch.zeros(shape), {})
        every = [
            (_Simulations(expansion, sample, Transients(effect, sky, family)), family, sample.rows[wanted[sample.rows]])
            for sample in sky.samples
            for family in range(shape[1])
            if sample.rules and wanted[sample.rows].any()
        ]
        seen: dict[int, list[Tensor]] = defaultdict(list)
        for simulations, _, rows in every if expansion.names else ():
            order = rows[sky.fact("z")[rows].argsort()]
            for number, own in simulations(order[torch.linspace(0, len(order) - 1, _PILOT_OBJECTS).long()])[1].items():
                seen[number].append(own.flatten().nanquantile(torch.tensor([0.0, 0.99])))
        for number, ends in seen.items():
            low, high = map(float, torch.cat(ends).aminmax())
            nodes = torch.linspace(low, high + 1e-3 * (1 + abs(high)), _MEASURES)
            found.measured[number] = Measured(nodes, torch.zeros(*shape, _MEASURES))
        for simulations, family, wanted_rows in every:
            for rows in progress(wanted_rows.split(_OBJECTS_AT_ONCE), "Simulating the selection of contaminants"):
                weight, measures = simulations(rows)
                found.usual[rows, family] = (weight.sum(0) + _LEAST).log()
                for number, own in measures.items():
                    nodes, mass = found.measured[number]
                    mass[rows, family] = _binned(own, weight / (weight.sum(0) + _LEAST), nodes).T
        return found

    @classmethod
    def by_redshift(cls, expansion: Expansion, effect: Contaminants, photo_z: PhotoZ) -> "OthersChance":
        """The chance of selection with a row for each of the `cells` of redshift, in each survey in turn."""
        survey, cells = expansion.sky.survey, photo_z.cells[0].sqrt()
        roots, photometric = torch.linspace(cells[0], cells[-1], _REDSHIFTS), torch.from_numpy(survey.photometric)
        groups = [(photometric & (photo_z.place == n)).nonzero()[:, 0] for n in range(len(photo_z.surveys or ()))]
        chosen = torch.cat([own[torch.randperm(len(own))[torch.arange(_CADENCES) % len(own)]] for own in groups])
        objects, z = chosen.repeat_interleave(_REDSHIFTS), roots.square().repeat(len(chosen))
        moved = Expansion(expansion.summariser.at_redshifts(objects.numpy(), z.double().numpy()), expansion.centre)
        each, shape = cls.simulate(moved, effect, z > 0), (len(groups), _CADENCES, _REDSHIFTS)
        usual = each.usual.unflatten(0, shape)
        measured = {
            number: Measured(nodes, (usual.softmax(1)[..., None] * mass.unflatten(0, shape)).sum(1).flatten(0, 1))
            for number, (nodes, mass) in each.measured.items()
        }
        pooled = cls(expansion, effect, usual.exp().mean(1).log().flatten(0, 1), measured)
        return replace(pooled, between=interpolate(roots, torch.eye(_REDSHIFTS), cells))

    def log_each(self, free: Mapping[str, Tensor], rows: Index = EVERY) -> Tensor:
        """ln P of each family, shape (..., rows, families), for globals of shape (..., 1)."""
        own, sky = rows if self.between is None else EVERY, self.expansion.sky
        found = self.usual[own]
        for number, (nodes, mass) in self.measured.items():
            kept = chance(sky.rules[number], nodes, {key: free[name] for key, name in sky.free[number].items()})
            # The observed objects' own chance has the same floor. A limit that keeps nothing would otherwise fit best.
            mean = torch.einsum("...n,rfn->...rf", kept, mass[own]) + LEAST_CHANCE
            found = found + mean.log() * mass[own].any(-1)
        if self.between is None:
            return found
        at_cells = torch.einsum("...gzf,zc->...gcf", found.unflatten(-2, (-1, _REDSHIFTS)), self.between)
        return at_cells.flatten(-3, -2)[..., rows, :]

    def log_chance(self, tile: Tile, priors: Priors) -> Tensor:
        """ln P of the families' mix, shape (surveys, draws, rows). The priors of a Ia's locals play no part."""
        found = (self.log_each(tile.free, tile.supernovae) + self.effect.log_mix(tile.free)).logsumexp(-1)
        return found.expand(*tile.shape, -1)


def _binned(values: Tensor, weight: Tensor, nodes: Tensor) -> Tensor:
    """Share each weight between the two nodes about its value. Shape (nodes, objects), from shapes (draws, objects)."""
    place = ((values.nan_to_num(torch.inf) - nodes[0]) / (nodes[1] - nodes[0])).clamp(0, len(nodes) - 1.001)
    found = torch.zeros(len(nodes), values.shape[1]).scatter_add_(0, place.long(), weight * (1 - place.frac()))
    return found.scatter_add_(0, place.long() + 1, weight * place.frac())


@dataclass
class _Simulations:
    """Simulates one family of contaminants in one sample."""

    expansion: Expansion
    sample: Sample
    transients: Transients

    def __call__(self, rows: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
        """Some draws in the place of each of some objects. Each result has shape (draws, objects).

        Returns:
            Each draw's share of the family, times its chance of passing the rules that have no free parameters. Then
            what each of the other rules measures.
        """
        values, free = dict(self.transients.draw(_TRANSIENTS, rows, {})), self.expansion.sky.free
        cells = torch.arange(_BRIGHTNESSES)[:, None, None] + torch.rand(_TRANSIENTS, len(rows))
        deviates = BRIGHTEST + cells * (FAINTEST - BRIGHTEST) / _BRIGHTNESSES
        values["delta_M"] = self.transients.brightness(values["kind"], deviates)
        curves = self.expansion.curves(self.sample, rows, values, self._fitted, self.transients)
        measures = {number: own.flatten(0, 1) for number, own in curves.measures().items()}
        weight = (-deviates.square() / 2).flatten(0, 1).softmax(0)
        for number in (number for number in self.sample.rules if not free[number]):
            weight = weight * chance(self.sample.rules[number], measures.pop(number), {})
        return weight, measures

    @cached_property
    def _pool(self) -> Tensor:
        rows = self.sample.rows[torch.randint(len(self.sample.rows), (_FITTED,))]
        fit, values = partial(full_fit, self.expansion.summariser), self.transients.draw(1, rows, {})
        return fit(self.expansion.curves(self.sample, rows, values, fit, self.transients))[0]

    def _fitted(self, curves: Curves) -> Tensor:
        """Fitted stretches and colours, drawn from those of the sample's contaminants as a whole."""
        return self._pool[torch.randint(_FITTED, curves.shape)]
