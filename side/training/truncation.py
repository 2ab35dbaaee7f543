"""Cutting the prior to the box where the posterior of the observed data is not negligible."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
import torch

from side.errors import SideError, integer, interval, number, suggest
from side.inference.posterior import Posterior
from side.priors import Population
from side.priors.distributions import Truncated
from side.priors.population import GLOBALS, LOCALS, Box

_EDGE, _PRESSING = 0.5, 0.005
"""A posterior presses on an edge when this much mass lies within this many of its deviations of it.

A normal distribution does so when it is cut at 3 σ or closer."""
_MOST_SHRINK = 6.0
"""A short round is too rough to be trusted with cutting one parameter's prior mass by more than this factor."""


@dataclass(frozen=True)
class Truncation:
    """The rule for choosing boxes. conf/truncation/auto.yaml explains each option."""

    threshold: float = 1e-4
    margin: float = 0.15
    max_rounds: int = 7
    converged: float = 0.6
    delta_t_sigmas: float | None = 5.0
    bounds: Mapping[str, Sequence[float] | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        number("truncation.threshold", self.threshold, 1e-9, 0.5)
        number("truncation.margin", self.margin, 0, 10)
        number("truncation.converged", self.converged, 0, 1)
        integer("truncation.max_rounds", self.max_rounds)
        if self.delta_t_sigmas is not None:
            number("truncation.delta_t_sigmas", self.delta_t_sigmas, 1)
        for name in self.given:
            if name in LOCALS and name != "delta_t":
                raise SideError(
                    f"truncation.bounds.{name}: truncating a local would change the likelihood of the globals."
                    f" To change the model itself, use priors.bounds.{name}."
                )

    @property
    def given(self) -> Box:
        return {
            name: interval(f"truncation.bounds.{name}", pair) for name, pair in self.bounds.items() if pair is not None
        }

    def start(self, population: Population) -> Population:
        """The prior of the first round: the whole one, but for the bounds that the user gave."""
        box = self.given
        for name, ends in box.items():
            if name not in population.whole:
                cure = (
                    "Remove the bound, or free it in priors."
                    if name in (*GLOBALS, *LOCALS)
                    else suggest(name, population.whole)
                )
                raise SideError(f"truncation.bounds.{name}: there is no free parameter {name}. {cure}")
            if not Truncated(population.whole[name], *ends).mass > 1e-12:
                raise SideError(
                    f"truncation.bounds.{name}={list(ends)} is empty: the prior lies in"
                    f" {list(population.limits(name, whole=True))}. Give bounds that overlap it."
                )
        timing = box.pop("delta_t", None)
        return population.truncated(
            box, None if timing is None else torch.tensor(timing)[:, None].expand(2, population.size)
        )

    def automatic(self, population: Population) -> list[str]:
        """The globals whose bounds are ours to choose."""
        return [name for name in population.globals if name not in self.given and self.max_rounds > 1]

    @property
    def reach(self) -> float:
        """The half-width of a normal posterior's range with its margin, in deviations."""
        return -NormalDist().inv_cdf(self.threshold / 2) * (1 + 2 * self.margin)

    def box_around(self, prior: Population, posterior: Posterior) -> Box:
        """The posterior's central range and a margin, within the prior."""
        return prior.box | {name: self._range(prior, posterior, name, (0, 0), 0) for name in self.automatic(prior)}

    def holds(self, population: Population, summary: Mapping[str, Mapping[str, float]]) -> bool:
        """Whether the bulk of a posterior lies in the box. No simulation depends on the parameters of a selection."""
        names = (name for name in self.automatic(population) if name not in population.rule_globals)
        ends = ((population.limits(name), summary[name]) for name in names)
        return all(low <= own["q16"] and own["q84"] <= high for (low, high), own in ends)

    def has_settled(self, population: Population, prior: Population, posterior: Posterior) -> bool:
        """Whether the box holds a posterior that it does not cut, and no range would shrink much more.

        Among hundreds of nuisances, some range always shrinks by chance, so theirs do not count.
        """
        following = prior.truncated(self.box_around(prior, posterior))
        names = population.globals.keys() - set(population.nuisance_globals)
        kept = (following.share(name) / population.share(name) for name in names)
        return self.holds(population, posterior.summary()) and min(kept) >= self.converged

    def next_box(self, population: Population, posterior: Posterior) -> Box:
        """The next box for a posterior that this box cuts. A side that it presses on moves outwards."""
        box, pressed = population.box, pressing(population, posterior)
        for name in self.automatic(population):
            further = ((name, "lower") in pressed, (name, "upper") in pressed)
            box[name] = self._range(population, posterior, name, further, population.share(name) / _MOST_SHRINK)
        return self._holding_nested(box, population, posterior)

    def _range(
        self, population: Population, posterior: Posterior, name: str, further: tuple[float, float], mass: float
    ) -> tuple[float, float]:
        """One global's range, with these further margins, and with at least this share of its prior."""
        whole, (least, most) = population.whole[name], population.limits(name, whole=True)
        low, high = posterior.quantile(name, [self.threshold / 2, 1 - self.threshold / 2])
        margins = [(high - low) * (self.margin + more) for more in further]
        ends = whole.cdf(torch.tensor([low - margins[0], high + margins[1]], dtype=torch.float64))
        ends += (mass - (ends[1] - ends[0])).clamp(min=0) * torch.tensor([-0.5, 0.5])
        low, high = whole.icdf(ends.clamp(0, 1)).tolist()
        step = 10.0 ** math.floor(math.log10((high - low) / 10))  # round numbers, which jobs are likelier to share
        low, high = round(math.floor(low / step) * step, 12), round(math.ceil(high / step) * step, 12)
        return least if ends[0] <= 0 else max(low, least), most if ends[1] >= 1 else min(high, most)

    def _holding_nested(self, box: Box, population: Population, posterior: Posterior) -> Box:
        """Widen a box to the values of the effects' nested models, whose evidence is needed too."""
        automatic, summary = self.automatic(population), posterior.summary()
        for restriction in population.restrictions.values():
            for name, value in restriction.pins.items():
                if name in automatic and not box[name][0] <= value <= box[name][1]:
                    (least, most), room = population.limits(name, whole=True), summary[name]["std"]
                    box[name] = max(min(box[name][0], value - room), least), min(max(box[name][1], value + room), most)
            for pair in restriction.ties.items():
                if set(pair) <= set(automatic):
                    box |= dict.fromkeys(pair, (min(box[name][0] for name in pair), max(box[name][1] for name in pair)))
        return box

    def settled(self, population: Population, posterior: Posterior, lenient: bool = False) -> bool:
        """Whether the box has stopped shrinking, and holds the posterior. After a final round we are `lenient`."""
        ratio = prior_mass(population.truncated(self.next_box(population, posterior))) / prior_mass(population)
        return ratio >= self.converged / (4 if lenient else 1) and not self._escapes(population, posterior)

    def _escapes(self, population: Population, posterior: Posterior) -> bool:
        """Whether the posterior presses on an edge that another round could move."""
        return any(name in self.automatic(population) for name, _ in pressing(population, posterior))


def prior_mass(population: Population) -> float:
    """The share of the globals' whole prior that lies in the box."""
    return math.prod(map(population.share, population.globals))


def pressing(population: Population, posterior: Posterior) -> list[tuple[str, str]]:
    """The (parameter, side) of each truncation edge that the posterior presses on. A prior's own end is none."""
    found = []
    for name in population.globals:
        ends = zip(("lower", "upper"), population.limits(name), population.limits(name, whole=True), strict=True)
        for side, end, natural in ends:
            near = np.abs(posterior.globals[name] - end) <= _EDGE * np.ptp(posterior.quantile(name, [0.16, 0.84])) / 2
            if end != natural and posterior.weights[near].sum() > _PRESSING:
                found.append((name, side))
    return found
