"""The probability that a survey keeps a contaminant, at each object's redshift and cadence."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from side.effects.contaminants import Contaminants
from side.inference.selection.expansion import Expansion
from side.inference.tiles import Tile
from side.progress import progress
from side.seeds import seeded
from side.simulator.curves import Curves
from side.simulator.sky import Sample
from side.simulator.transients import Transients
from side.summaries.cuts import full_fit

_TRANSIENTS, _BRIGHTNESSES = 192, 16
"""So many contaminants are simulated for each object, and each of them at so many brightnesses."""
_BRIGHTEST, _FAINTEST = -5.5, 3.5
"""Those span these normal deviates of the luminosity function. A survey keeps mostly the bright end."""
_FITTED = 512
"""Contaminants of a survey that are fitted, if a rule cuts on the fit."""
_OBJECTS_AT_ONCE = 8


@dataclass(frozen=True)
class OthersChance:
    """ln P = usual + linear·y + quadratic·y², in the coordinates y of an `Expansion`. Shapes are (SNe,) and (SNe,
    y)."""

    usual: Tensor
    linear: Tensor
    quadratic: Tensor

    @classmethod
    @torch.no_grad()
    def simulate(cls, expansion: Expansion, effect: Contaminants) -> "OthersChance":
        sky, parameters = expansion.sky, len(expansion.names)
        transients, size = Transients(effect, sky), len(sky.survey)
        found = cls(torch.zeros(size), *torch.zeros(2, size, expansion.size))
        for sample in (sample for sample in sky.samples if sample.rules):
            fit = _PooledFits(expansion, sample, transients)
            for rows in progress(sample.rows.split(_OBJECTS_AT_ONCE), "Simulating the selection of contaminants"):
                values = dict(transients.draw(_TRANSIENTS, rows, {}))
                cells = torch.arange(_BRIGHTNESSES)[:, None, None] + torch.rand(_TRANSIENTS, len(rows))
                deviates = _BRIGHTEST + cells * (_FAINTEST - _BRIGHTEST) / _BRIGHTNESSES
                values["delta_M"] = transients.brightness(values["kind"], deviates)
                probes = expansion.probe(sample, rows, values, fit, transients)
                weights = (-deviates.square() / 2).flatten(0, 1).softmax(0)
                log_chance = ((probes.chances.flatten(1, 2) * weights).sum(1) + 1e-9).log()
                usual, up, down = log_chance[0], log_chance[1::2], log_chance[2::2]
                found.usual[rows] = usual
                found.linear[rows] = probes.per_coordinate((up - down) / 2)
                found.quadratic[rows, :parameters] = ((up + down) / 2 - usual)[:parameters].T
        return found

    def log_chance(self, tile: Tile) -> Tensor:
        """ln P, in a shape that broadcasts to (surveys, draws, SNe)."""
        index = tile.supernovae
        if tile.point.probed is None:
            return self.usual[index]
        y = tile.point.probed.float()
        return (self.usual[index] + y @ self.linear[index].T + y.square() @ self.quadratic[index].T).clamp(max=0)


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
