"""The priors as they are configured: table 1 by default, with any parameter fixed, replaced or bounded."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.distributions import Distribution

from side.errors import SideError, interval, is_number, number, suggest
from side.priors.distributions import Truncated, limits, parse
from side.priors.effect import Effect, Knots
from side.priors.locals import KEYS
from side.priors.ordering import actions
from side.priors.parameters import GLOBALS, HIERARCHICAL, LOCALS, PARAMETERS
from side.priors.population import Population, Prior
from side.survey import Survey
from side.survey.calibrators import HostDistances
from side.survey.selection.options import priors_of

log = logging.getLogger(__name__)
Setting = float | str | Distribution
_PARENTS = {name: found.parents for name, found in PARAMETERS.items() if found.parents}
_DEFAULT = {name: found.prior for name, found in PARAMETERS.items() if found.prior}


def _is_usual(table: Mapping[str, Any], local: str) -> bool:
    return "".join(str(table[local]).split()) == "".join(str(PARAMETERS[local].prior).split())


def check_population(table: Mapping[str, Any], local: str, effect: str) -> None:
    """Raise if an effect on a local's population would replace, or miss, the user's own prior of that local."""
    if not _is_usual(table, local):
        usual = PARAMETERS[local].prior
        raise SideError(f"effects=[{effect}] sets the population of {local}. Leave priors.{local} at {usual}.")


def _changes_stretch(population: Population) -> bool:
    """Whether any effect gives θ1 a population, even if it does not declare that in `replaces`."""
    done = actions(population.effects, population.trial_values(), population.size)
    given = {*population.whole, *population.fixed}.union(*(action.writes for action in done))
    return not given.isdisjoint(KEYS["theta1"])


class Priors:
    """Each argument is a number (fixed), text such as `Uniform(1.2, 5)`, or a Pyro distribution.

    `hierarchical` gives `delta_M`, `A_V` and `R_V` their population distributions. A global that nothing
    depends on is not inferred.

    Args:
        bounds: [low, high] by name. They change the model, unlike the bounds of truncation.
        effects: Further parameters, under any names.
    """

    def __init__(
        self,
        tau: Setting = _DEFAULT["tau"],
        sigma_0: Setting = _DEFAULT["sigma_0"],
        mu_R: Setting = _DEFAULT["mu_R"],
        sigma_R: Setting = _DEFAULT["sigma_R"],
        theta1: Setting = _DEFAULT["theta1"],
        delta_M: Setting = _DEFAULT["delta_M"],
        A_V: Setting = _DEFAULT["A_V"],
        R_V: Setting = _DEFAULT["R_V"],
        delta_t: Setting = _DEFAULT["delta_t"],
        bounds: Mapping[str, Sequence[float] | None] | None = None,
        effects: Mapping[str, Effect | None] | None = None,
    ) -> None:
        values = (tau, sigma_0, mu_R, sigma_R, theta1, delta_M, A_V, R_V, delta_t)
        settings = dict(zip((*GLOBALS, *LOCALS), values, strict=True))
        self.bounds = {"R_V": (1.2, math.inf)} if R_V == HIERARCHICAL else {}
        pairs = {name: pair for name, pair in (bounds or {}).items() if pair is not None}
        self.bounds |= {name: interval(f"priors.bounds.{name}", pair) for name, pair in pairs.items()}
        chosen = {name: effect for name, effect in (effects or {}).items() if effect is not None}
        self.effects = []
        for name, effect in chosen.items():
            if covering := [other for other, its in chosen.items() if its is not effect and effect.repeats(its)]:
                log.warning("Warning: The effect %s already includes %s, which is applied once.", covering[0], name)
            else:
                self.effects.append(effect.beside(list(chosen.values())))
        for name, setting in settings.items():
            self.prior_of(name, setting)
        if settings["A_V"] == 0:
            settings["R_V"] = 3.1  # without dust it has no effect
        unused = [name for local, parents in _PARENTS.items() if settings[local] != HIERARCHICAL for name in parents]
        self.settings = {name: setting for name, setting in settings.items() if name not in unused}

    def host_distances(self) -> HostDistances | None:
        """The distances with which an effect wants the survey to be read, if any does."""
        return next(filter(None, (effect.host_distances() for effect in self.effects)), None)

    def bind(self, survey: Survey, epsilon_size: int, knots: Knots | None = None) -> Population:
        """The priors of a survey, for a BayeSN model with this many numbers in ε, and these knots."""
        effects = [(effect if knots is None else effect.for_model(knots)).bind(survey) for effect in self.effects]
        priors = {name: self.prior_of(name, setting) for name, setting in self.settings.items()}
        for effect in effects:
            added = {name: self.prior_of(name, setting) for name, setting in effect.priors(self.settings).items()}
            priors = {name: prior for name, prior in priors.items() if name not in effect.replaces} | added
        for problem in (text for effect in effects for name, text in effect.needs.items() if name not in priors):
            raise SideError(problem)
        if survey.rules:
            priors |= {name: self.prior_of(name, setting) for name, setting in priors_of(survey.rules).items()}
        for name in self.bounds.keys() - {*priors, *GLOBALS, *LOCALS}:
            raise SideError(f"priors.bounds.{name} is not a parameter. {suggest(name, priors)}")
        population = Population(priors, self.bounds, survey, epsilon_size, effects)
        if "theta1" in priors and _is_usual(self.settings, "theta1") and _changes_stretch(population):
            priors = {name: prior for name, prior in priors.items() if name != "theta1"}
            population = Population(priors, self.bounds, survey, epsilon_size, effects)
        try:
            population.local_priors(population.trial_values())
        except KeyError as name:
            raise SideError(
                f"An effect reads {name}, which this model does not have. Add the effect or the prior that gives it."
            ) from None
        return population

    def prior_of(self, name: str, setting: Setting) -> Prior:
        """One parameter's prior from its setting, within its bounds."""
        parent = name.removesuffix("_low").removesuffix("_high").removesuffix("_calibrators")  # it keeps those limits
        key, lowest = f"priors.{name}", PARAMETERS[parent].lowest if parent in PARAMETERS else -math.inf
        low, high = self.bounds.get(name, self.bounds.get(parent, (-math.inf, math.inf)))
        if setting == HIERARCHICAL and name in _PARENTS:
            if (name == "R_V" and low <= 0) or (name == "A_V" and high <= 0):
                raise SideError(f"priors.bounds.{name}={[low, high]} must lie above zero.")
            return None
        if is_number(setting):
            if number(key, setting, low, high) <= lowest:
                raise SideError(f"{key}={setting} must be above zero. For no scatter, use a small value such as 0.01.")
            return number(key, setting)
        base = setting if isinstance(setting, Distribution) else parse(key, str(setting))
        try:
            prior = Truncated(base, low, high)
            base.cdf(prior.icdf(torch.tensor(0.5)))
        except NotImplementedError:
            raise SideError(f"{key}: {type(base).__name__} has no cdf method, which truncation needs.") from None
        if prior.batch_shape or not prior.mass > 1e-12:
            raise SideError(f"{key}={setting} must be one distribution with some mass in priors.bounds.{name}.")
        if limits(prior)[0] < lowest:
            raise SideError(
                f"{key}={setting} allows negative values. Add priors.bounds.{name}=[low,high] with low ≥ 0."
            )
        return prior
