"""The population under which single SNe are fitted: a model's published one, or a finished run's posterior."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.effects import PhotoZ
from side.errors import SideError, listing, suggest
from side.inference.posterior import Posterior
from side.priors import Population, Priors
from side.priors.parameters import GLOBALS, HIERARCHICAL, LOCALS, PARAMETERS
from side.seeds import seeded
from side.simulator import Simulator, SurveySimulator
from side.survey import Survey

MOST_DRAWS = 8192
"""Draws of the globals that are kept. No SN takes more than this in one pass."""


@dataclass(frozen=True)
class KnownPopulation:
    """A model with draws of its globals, which the fitted SNe do not change.

    Attributes:
        population: The priors, bound to the survey that is to be fitted.
        unit: Equally weighted draws of its free globals in unit coordinates, shape (`MOST_DRAWS`, globals).
        label: Where it comes from, in words.
        warnings: What the user should know of using it on that survey.
    """

    settings: Simulator
    population: Population
    unit: Tensor
    label: str
    warnings: tuple[str, ...] = ()

    def on(self, survey: Survey) -> tuple[SurveySimulator, Population]:
        """The model of some of those SNe, on any cadence."""
        simulator = self.settings.bind(survey, self.population.effects)
        return simulator, self.population.on(survey, simulator.effects)

    @classmethod
    def published(
        cls, settings: Simulator, survey: Survey, changes: Mapping[str, Any], photo_z: PhotoZ | None, seed: int
    ) -> "KnownPopulation":
        """The population that the model was trained with. `changes` replace some of it, as arguments of `Priors`."""
        given = _with_parents(settings.model.population, changes)
        needed = [name for local in LOCALS if local not in given for name in PARAMETERS[local].parents]
        needed += [name for name in PARAMETERS["R_V"].parents if given.get("R_V") == HIERARCHICAL]
        if lacking := [name for name in needed if name not in given]:
            raise SideError(
                f"The model gives no value of {listing(lacking)}. Give each, as in priors.{lacking[0]}=VALUE, or take a"
                " run's population."
            )
        population = Priors(**given, effects={"photo_z": photo_z, **settings.model.effects(published=True)}).bind(
            survey, settings.model.epsilon_size, settings.model.knots
        )
        label = ", ".join(f"{name} = {value}" for name, value in given.items() if value != HIERARCHICAL)
        return cls(settings, population, _draws(population, {}, seed), f"the model's own population ({label})")

    @classmethod
    def inferred(
        cls,
        settings: Simulator,
        trained: Population,
        seen: Survey,
        posterior: Posterior,
        survey: Survey,
        changes: Mapping[str, Any],
        photo_z: PhotoZ | None,
        seed: int,
    ) -> "KnownPopulation":
        """A run's posterior, without the effects that describe only the run's own surveys.

        Args:
            trained: The run's priors.
            seen: The run's survey. The run's prior of Δt holds only for those SNe, with their own dates of peak.
        """
        peaks = {curve.snid: curve.peak_mjd for curve in seen.curves}
        if any(peaks.get(curve.snid) != curve.peak_mjd for curve in survey.curves):
            changes = {"delta_t": PARAMETERS["delta_t"].prior, **changes}
        bounds = {name: ends for name, ends in trained.bounds.items() if name != "delta_t" or name not in changes}
        parser, changes = Priors(bounds=bounds), _with_parents({}, changes, [*trained.whole, *trained.fixed])
        effects = [effect for effect in trained.effects if not effect.describes_survey] + [photo_z] * bool(photo_z)
        bound = [effect.for_model(settings.model.knots).bind(survey) for effect in effects if effect is not None]
        for effect in bound:  # these have globals that the run's survey may not have needed
            if isinstance(effect, PhotoZ) or not {*effect.direct} <= {*trained.whole, *trained.fixed}:
                added = effect.priors({}).items()
                changes |= {k: v for k, v in added if isinstance(effect, PhotoZ) or k not in trained.whole}
        priors = trained.fixed | trained.whole | {name: parser.prior_of(name, text) for name, text in changes.items()}
        population = Population(priors, parser.bounds, survey, settings.model.epsilon_size, bound)
        try:
            population.local_priors({name: value[None] for name, value in population.typical().items()})
        except KeyError as name:
            raise SideError(
                f"The run has no single value of {name} for other SNe. Give one, as in priors.{name.args[0]}=VALUE."
            ) from None
        known = {k: v for k, v in posterior.sample(MOST_DRAWS, seed).items() if k not in changes}
        warnings = _other_surveys_warnings(trained, seen, survey)
        return cls(settings, population, _draws(population, known, seed), f"the population of {seen.name}", warnings)

    def averaged(self, count: int = 64) -> dict[str, Tensor]:
        """A few draws of the free globals by name, shape (count, 1)."""
        return self.population.from_unit(self.unit[:count, None])


def _with_parents(base: Mapping[str, Any], changes: Mapping[str, Any], others: Collection[str] = ()) -> dict[str, Any]:
    """`base` with the changes. A change to the population of a local makes that local follow it."""
    for name in changes.keys() - {*GLOBALS, *LOCALS, *others}:
        raise SideError(f"priors.{name} is not a parameter of this fit. {suggest(name, {*GLOBALS, *LOCALS, *others})}")
    freed = [local for local in LOCALS if changes.keys() & PARAMETERS[local].parents]
    return {**base, **dict.fromkeys(freed, HIERARCHICAL), **changes}


def _draws(population: Population, known: Mapping[str, np.ndarray], seed: int) -> Tensor:
    """Unit coordinates of the free globals. One that is not known is drawn from its prior."""
    with seeded(seed, "population"):
        unit = torch.rand(MOST_DRAWS, len(population.globals), dtype=torch.float64)
    for place, (name, prior) in enumerate(population.globals.items()):
        if name in known:
            unit[:, place] = prior.cdf(torch.from_numpy(known[name]).double())
    return unit


def _other_surveys_warnings(trained: Population, seen: Survey, survey: Survey) -> tuple[str, ...]:
    found = []
    if left := [type(effect).__name__ for effect in trained.effects if effect.describes_survey]:
        found.append(f"The run's {listing(left)} describe its own surveys, and are not applied to these fits.")
    shared = [name for name in survey.bands if name in seen.bands]
    if moved := [k for k in shared if not np.isclose(survey.bands[k].reference, seen.bands[k].reference, 1e-4, 0)]:
        found.append(
            f"The run has other zero points in {listing(moved)}, and its population depends on them. Give the run's"
            " survey.zero_points."
        )
    return tuple(found)
