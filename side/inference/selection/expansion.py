"""The values of the globals around which a selection is simulated, and the small steps that are taken from there.

A simulated probability depends on the rules' own parameters and on the shared offsets through the coordinates y. These
are each free parameter's distance from the centre, in its step, and then the offsets.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from side.inference.tiles import Tile
from side.seeds import seeded
from side.simulator.curves import Curves
from side.simulator.sky import Light, Sample, Sky, Values, View
from side.summaries.summariser import Summariser
from side.survey.selection.rules import chance

Centre = Mapping[str, tuple[float, float]]
"""For each global, its value at the centre and the size of its step."""
_BAND_STEP = 0.03
"""A band is probed by making it this much fainter and brighter, mag. That is about the size of a zero point's error."""


class _Remembered(dict[tuple[str, bool], Tensor]):
    """A `Light` that works out each band once, since a batch's light curves stay the same while it is probed."""

    def __init__(self, light: Light) -> None:
        super().__init__()
        self.light = light

    def __call__(self, view: View, values: Values) -> Tensor:
        if (key := (view.band, view.peak)) not in self:
            self[key] = self.light(view, values)
        return self[key]


@dataclass(frozen=True)
class Probes:
    """The rules' probability for a batch of light curves, at the centre and a step away on each side.

    Attributes:
        chances: Shape (1 + 2 probes, ..., SNe): the centre, then a step up and a step down for each probe. The probes
            are the rules' free parameters, and then the bands that both the rules read and the offsets move.
        to_coordinates: How many steps each probe takes for a unit of each coordinate y, shape (probes, SNe, y).
    """

    chances: Tensor
    to_coordinates: Tensor

    def per_coordinate(self, response: Tensor) -> Tensor:
        """A linear response to each coordinate, shape (SNe, y), from that to each probe, shape (probes, SNe)."""
        return (response[..., None] * self.to_coordinates).sum(0)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A survey's model at one centre.

    Attributes:
        summariser: One whose offsets are linearised at the centre.
    """

    summariser: Summariser
    centre: Centre

    @property
    def sky(self) -> Sky:
        return self.summariser.sky

    @cached_property
    def at(self) -> dict[str, Tensor]:
        """The globals at the centre, shape (1,)."""
        return {name: torch.tensor([value], dtype=torch.float64) for name, (value, _) in self.centre.items()}

    @cached_property
    def names(self) -> list[str]:
        """The rules' free parameters, with which y starts."""
        return [name for own in self.sky.free for name in own.values()]

    @property
    def size(self) -> int:
        return len(self.names) + self.sky.offsets.size

    def coordinates(self, tile: Tile) -> Tensor:
        """y at a tile's globals, shape (surveys, draws, size)."""
        parts = [((tile.free[name] - self.centre[name][0]) / self.centre[name][1]) for name in self.names]
        parts += [self.sky.offsets(tile.free)[..., 0, :].float()] if self.sky.offsets.size else []
        return torch.cat([torch.zeros(*tile.shape, 0), *parts], -1)

    def chance(self, sample: Sample, measures: Mapping[int, Tensor], moved: str = "", steps: float = 0.0) -> Tensor:
        """The probability that a sample's rules keep some light curves, with one parameter `moved` from the centre."""
        total = torch.ones(())
        for number, rule in sample.rules.items():
            free = {}
            for key, name in self.sky.free[number].items():
                value, step = self.centre[name]
                free[key] = torch.tensor(value + steps * step * (name == moved))
            total = total * chance(rule, measures[number], free)
        return total

    def curves(
        self,
        sample: Sample,
        rows: Tensor,
        values: Values,
        fit: Callable[[Curves], Tensor],
        light: Light,
        band: str = "",
        by: float = 0.0,
    ) -> Curves:
        """Light curves at the centre, with one band made fainter `by` some magnitudes."""
        effects = self.sky.offsets.held + by * self.sky.in_band(band) if band else self.sky.offsets.held
        errors = self.sky.offsets.errors(self.sky.offsets.at)
        return Curves(self.sky, sample, rows, values, effects[None], torch.zeros_like(rows), fit, light, errors)

    def probe(
        self, sample: Sample, rows: Tensor, values: Values, fit: Callable[[Curves], Tensor], light: Light
    ) -> Probes:
        """Apply the rules at the centre and at each step from it, all with the same noise."""
        stream, remembered = int(torch.randint(2**31, ())), _Remembered(light)

        def measures(band: str = "", by: float = 0.0) -> dict[int, Tensor]:
            with seeded(stream):
                return self.curves(sample, rows, values, fit, remembered, band, by).measures()

        usual = measures()
        chances = [self.chance(sample, usual), *(self.chance(sample, usual, n, s) for n in self.names for s in (1, -1))]
        steps = list(torch.eye(len(self.names), self.size)[:, None].expand(-1, len(rows), -1))
        for band in dict.fromkeys(band for band, _ in remembered) if self.sky.offsets.size else ():
            if (moves := self.sky.band_offsets(self.sky.view(band, rows))).any():
                chances += [self.chance(sample, measures(band, sign * _BAND_STEP)) for sign in (1, -1)]
                steps.append(torch.nn.functional.pad(moves / _BAND_STEP, (len(self.names), 0)))
        return Probes(torch.stack(chances), torch.stack(steps) if steps else torch.zeros(0, len(rows), self.size))
