"""A survey's selection, as the one object that the likelihood is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from side.effects.contaminants import contaminants_of
from side.effects.photo_z import photo_z_of
from side.inference.selection.expansion import Centre, Expansion
from side.inference.selection.others import OthersChance
from side.inference.selection.peak import PeakChance, has_closed_form
from side.inference.selection.table import Priors, Table
from side.inference.selection.tabulate import tabulate
from side.inference.tiles import Tile
from side.priors import Population
from side.seeds import seeded
from side.summaries.summariser import Summariser


class Chance(Protocol):
    """P: the probability that a survey keeps an object of some kind. Every way of working it out has this form."""

    def log_chance(self, tile: Tile, priors: Priors) -> Tensor:
        """ln P of a tile's rows, shape (surveys, draws, rows), if a Ia's locals have these priors."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The probability that the survey keeps each object, as a function of the globals.

    What must be simulated is simulated when it is first needed. That takes seconds and follows from the seed, so it
    is never stored.

    Attributes:
        centre: The values of the globals around which it is simulated.
        settled: False if the search for a centre near the posterior gave up.
        with_others: False leaves out the selection of any contaminants.
        thresholds: Triggers and cuts on measured fluxes get a closed form, and not a table.
    """

    summariser: Summariser
    population: Population
    centre: Centre
    seed: int
    settled: bool = True
    with_others: bool = True
    thresholds: bool = False

    @cached_property
    def expansion(self) -> Expansion:
        old, held = self.summariser, {name: value for name, (value, _) in self.centre.items()}
        return Expansion(Summariser(old.simulator, self.population, old.timing, held), self.centre)

    @cached_property
    def parts(self) -> list[PeakChance | Table]:
        """The closed form for the samples that allow it, and a table for the rest."""
        priors = self.population.local_priors(self.expansion.at)
        ruled = [sample for sample in self.expansion.sky.samples if sample.rules]
        closed = [has_closed_form(sample, priors, self.expansion.sky, self.thresholds) for sample in ruled]
        simple, rest = ([own for own, has in zip(ruled, closed, strict=True) if has == kind] for kind in (True, False))
        with seeded(self.seed, "thresholds"):
            parts: list[PeakChance | Table] = [PeakChance(self.expansion, simple)] if simple else []
        with seeded(self.seed, "selection"):
            return parts + ([tabulate(self.expansion, self.population, rest)] if rest else [])

    @property
    def table(self) -> Table | None:
        return next((part for part in self.parts if isinstance(part, Table)), None)

    @cached_property
    def of_others(self) -> OthersChance | None:
        if (effect := contaminants_of(self.population)) is None or not self.with_others:
            return None
        with seeded(self.seed, "selection of others"):
            return OthersChance.simulate(
                self.expansion, effect, ~torch.from_numpy(self.expansion.sky.survey.photometric)
            )

    @cached_property
    def of_others_by_redshift(self) -> OthersChance | None:
        """For the objects that have no spectrum."""
        effect, photo_z = contaminants_of(self.population), photo_z_of(self.population)
        if effect is None or photo_z is None or not self.with_others:
            return None
        with seeded(self.seed, "selection of others by redshift"):
            return OthersChance.by_redshift(self.expansion, effect, photo_z)

    @cached_property
    def by_offsets(self) -> Tensor:
        """The change of brightness that does to each SN's selection what a unit of each offset does, mag."""
        found = torch.zeros(self.population.size, self.expansion.sky.offsets.size)
        for part in self.parts:
            if isinstance(part, PeakChance):
                found[part.rows] = part.magnitudes.by_offsets[part.rows]
            elif part.response is not None:
                found[part.rows] = part.response.shift[part.rows, len(self.expansion.names) :]
        return found

    def prepared(self) -> "Selection":
        """Simulate the selection's tables now, before threads share the random generator. Returns this object."""
        _ = self.parts, self.of_others, self.of_others_by_redshift
        return self

    def log_chance(self, tile: Tile, priors: Priors) -> Tensor:
        """ln P of a normal Ia."""
        return sum((part.log_chance(tile, priors) for part in self.parts), torch.zeros(()))

    def redraw(self, values: dict[str, Tensor], tile: Tile) -> dict[str, Tensor]:
        """Turn draws of the population's locals, shape (draws, SNe), into rough draws of those that the survey
        keeps."""
        values = dict(values)
        for part in self.parts:
            for name, draws in part.draw(tile.priors, tile, len(values["A_V"])).items():
                values[name] = values[name].index_copy(1, part.rows, draws)
        return values

    def beyond_grids(self, tile: Tile) -> dict[str, float]:
        """For each quantity that has a grid, the share of one survey's draws at which the grid is too small."""
        return {k: float(v.float().mean()) for part in self.parts for k, v in part.beyond(tile.priors, tile).items()}
