"""The probability that a survey keeps a contaminant, at each object's redshift and cadence.

An object with no spectrum may be a contaminant at any redshift. For those, the probability is a function of redshift,
and is averaged over the cadences of their survey.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from side.effects.contaminants import Contaminants
from side.effects.photo_z import PhotoZ
from side.inference.selection.expansion import Expansion
from side.inference.selection.table import Priors
from side.inference.tiles import Tile
from side.progress import progress
from side.seeds import seeded
from side.simulator.curves import Curves
from side.simulator.sky import Sample
from side.simulator.transients import BRIGHTEST, FAINTEST, Transients
from side.summaries.cuts import full_fit
from side.tensors import interpolate

_TRANSIENTS, _BRIGHTNESSES = 192, 16
"""How many contaminants are simulated for each object, and at how many brightnesses each of them is tried."""
_FITTED = 512
"""Contaminants of a survey that are fitted, if a rule cuts on the fit."""
_OBJECTS_AT_ONCE = 8
_REDSHIFTS, _CADENCES = 16, 16
"""The function of redshift is simulated at so many values, on so many of its survey's cadences at each."""


@dataclass(frozen=True)
class OthersChance:
    """Each family's ln P = usual + linear·y + quadratic·y², in the coordinates y of an `Expansion`.

    Shapes are (rows, families) and (rows, families, y). The rows are a survey's objects, unless they are `by_redshift`.
    """

    expansion: Expansion
    effect: Contaminants
    usual: Tensor
    linear: Tensor
    quadratic: Tensor

    @classmethod
    @torch.no_grad()
    def simulate(cls, expansion: Expansion, effect: Contaminants, wanted: Tensor) -> "OthersChance":
        """For the objects that `wanted` marks. The rest get P = 1."""
        sky, parameters, shape = expansion.sky, len(expansion.names), (len(wanted), len(effect.families))
        found = cls(expansion, effect, torch.zeros(shape), *torch.zeros(2, *shape, expansion.size))
        for family in range(len(effect.families)):
            transients = Transients(effect, sky, family)
            for sample in (sample for sample in sky.samples if sample.rules and wanted[sample.rows].any()):
                fit, every = _PooledFits(expansion, sample, transients), sample.rows[wanted[sample.rows]]
                for rows in progress(every.split(_OBJECTS_AT_ONCE), "Simulating the selection of contaminants"):
                    values = dict(transients.draw(_TRANSIENTS, rows, {}))
                    cells = torch.arange(_BRIGHTNESSES)[:, None, None] + torch.rand(_TRANSIENTS, len(rows))
                    deviates = BRIGHTEST + cells * (FAINTEST - BRIGHTEST) / _BRIGHTNESSES
                    values["delta_M"] = transients.brightness(values["kind"], deviates)
                    probes = expansion.probe(sample, rows, values, fit, transients)
                    weights = (-deviates.square() / 2).flatten(0, 1).softmax(0)
                    log_chance = ((probes.chances.flatten(1, 2) * weights).sum(1) + 1e-9).log()
                    usual, up, down = log_chance[0], log_chance[1::2], log_chance[2::2]
                    found.usual[rows, family] = usual
                    found.linear[rows, family] = probes.per_coordinate((up - down) / 2)
                    found.quadratic[rows, family, :parameters] = ((up + down) / 2 - usual)[:parameters].T
        return found

    @classmethod
    def by_redshift(cls, expansion: Expansion, effect: Contaminants, photo_z: PhotoZ) -> "OthersChance":
        """The chance of selection with a row for each of the `cells` of redshift, in each survey in turn."""
        survey, cells = expansion.sky.survey, photo_z.cells[0].sqrt()
        roots, photometric = torch.linspace(cells[0], cells[-1], _REDSHIFTS), torch.from_numpy(survey.photometric)
        groups = [(photometric & (photo_z.place == n)).nonzero()[:, 0] for n in range(len(photo_z.surveys or ()))]
        chosen = torch.cat([own[torch.randperm(len(own))[torch.arange(_CADENCES) % len(own)]] for own in groups])
        # The survey's own objects come first, so that the effects have the same globals. They are not simulated.
        objects = torch.cat([torch.arange(len(survey)), chosen.repeat_interleave(_REDSHIFTS)])
        z = torch.cat([expansion.sky.fact("z"), roots.square().repeat(len(chosen))])
        moved = Expansion(expansion.summariser.at_redshifts(objects.numpy(), z.numpy()), expansion.centre)
        each = cls.simulate(moved, effect, torch.arange(len(z)) >= len(survey))
        usual, *slopes = (
            part[len(survey) :].unflatten(0, (len(groups), _CADENCES, _REDSHIFTS))
            for part in (each.usual, each.linear, each.quadratic)
        )
        pooled = [usual.exp().mean(1).log(), *((usual.softmax(1)[..., None] * part).sum(1) for part in slopes)]
        at_cells = (interpolate(roots, part.movedim(1, -1), cells).movedim(-1, 1).flatten(0, 1) for part in pooled)
        return cls(expansion, effect, *at_cells)

    def log_chance(self, tile: Tile, priors: Priors) -> Tensor:
        """ln P of the families' mix, shape (surveys, draws, rows). The priors of a Ia's locals play no part."""
        y, usual = self.expansion.coordinates(tile), self.usual[tile.supernovae]
        linear, quadratic = (part[tile.supernovae].flatten(0, 1).T for part in (self.linear, self.quadratic))
        found = (usual + (y @ linear + y.square() @ quadratic).unflatten(-1, usual.shape)).clamp(max=0)
        return (found + self.effect.log_mix(tile.free)).logsumexp(-1)


@dataclass
class _PooledFits:
    """Fitted stretches and colours, drawn from those of a survey's contaminants as a whole."""

    expansion: Expansion
    sample: Sample
    transients: Transients

    @cached_property
    def pool(self) -> Tensor:
        with seeded("pool"):  # its own stream, since the probes that first need it must all see the same noise
            rows = self.sample.rows[torch.randint(len(self.sample.rows), (_FITTED,))]
            fit, values = partial(full_fit, self.expansion.summariser), self.transients.draw(1, rows, {})
            return fit(self.expansion.curves(self.sample, rows, values, fit, self.transients))[0]

    def __call__(self, curves: Curves) -> Tensor:
        return self.pool[torch.randint(_FITTED, curves.shape)]
