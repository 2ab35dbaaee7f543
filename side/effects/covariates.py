"""Any parameter of the population as a function of any facts of the SNe, from the config."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from torch import Tensor

from side.effects.facts import Fact
from side.effects.regression import LINKS, Regression, Term
from side.errors import SideError, is_number, suggest
from side.priors.effect import Effect, Index, Restriction
from side.priors.parameters import PARAMETERS
from side.priors.priors import check_population
from side.survey import Survey

KEY = "priors.effects.covariates"
_COLOUR = "an intrinsic colour. Add effects=[colour]"
_SOURCES = {"dust_shape": "a gamma law of dust. Add effects=[gamma_dust]", "alpha": "a SALT model in simulator.model"}
_SOURCES |= dict.fromkeys(("colour_mean", "colour_width", "colour_beta"), _COLOUR)
"""What gives each parameter that a plain model lacks."""


class Covariates(Regression):
    """Adds the global `PARAMETER_FACT` for a slope, `PARAMETER_FACT_step`, or `PARAMETER_FACT_CATEGORY`.

    A slope is the change for a unit of the fact, and a step is the upper side less the lower. Those of τ and of the
    widths are changes of the logarithm. A positive `offset` is fainter.

    Args:
        facts: For each parameter in `side.effects.regression.LINKS`, the facts that it depends on. Each is a column's
            name, or a mapping with the name under `fact` and any options of `side.effects.facts.Fact`.
    """

    _uncertain: tuple[str, ...] | None = None

    def __init__(self, **facts: Any) -> None:
        super().__init__()
        for parameter in facts.keys() - LINKS.keys():
            raise SideError(f"{KEY}.{parameter} is not a parameter of the population. {suggest(parameter, LINKS)}")
        self.facts = [(name, fact) for name, own in facts.items() for fact in Fact.all_of(f"{KEY}.{name}", own)]
        if not self.facts:
            raise SideError(f"effects=[covariates] needs a fact. Add one, as in '+{KEY}.offset=[host_logmass]'.")

    def beside(self, effects: Sequence[Effect]) -> Self:
        self.needs = {name: f"{KEY}.{name} needs {_SOURCES[name]}." for name, _ in self.facts if name in _SOURCES}
        return self

    def _names(self, parameter: str, fact: Fact) -> list[str]:
        return [f"{parameter}_{label}" for label in fact.labels]

    def terms(self, survey: Survey) -> list[Term]:
        designs = [(parameter, fact, fact.design(survey)) for parameter, fact in self.facts]
        if self._uncertain is None:  # the first survey settles which steps are unknowns, and they hold for any other
            self.switches = self._uncertain = tuple(
                dict.fromkeys(f.switch for _, f, d in designs if d.chance is not None)
            )
            notes = dict.fromkeys(fact.describe() for _, fact in self.facts)
            survey.journal.notes += [note for note in notes if note not in survey.journal.notes]
        found = []
        for parameter, fact, design in designs:
            names = self._names(parameter, fact)
            if fact.step is not None and fact.switch in self.switches:
                self.keep(**{f"chance_{fact.switch}": design.columns[:, 0] + 0.5})
                found.append(Term(parameter, names, np.full((len(survey), 1), -0.5), switch=fact.switch))
            else:
                found.append(Term(parameter, names, design.columns, covariance=design.covariance))
        return found

    def chances(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        return {name: getattr(self, f"chance_{name}")[index] for name in self.switches}

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for parameter, fact in self.facts:
            if LINKS[parameter].local in table:
                check_population(table, LINKS[parameter].local, "covariates")
            for name in self._names(parameter, fact):
                if name in found or name in PARAMETERS:
                    raise SideError(f"{KEY}.{parameter} would add a second global {name}. List each fact once.")
                found[name] = (
                    f"Normal(0, {LINKS[parameter].width / fact.unit:.3g})" if fact.prior is None else fact.prior
                )
        return found

    def restrictions(self) -> dict[str, Restriction]:
        free = [(parameter, fact) for parameter, fact in self.facts if not is_number(fact.prior)]

        def without(chosen: list[tuple[str, Fact]]) -> Restriction:
            return Restriction({name: 0.0 for pair in chosen for name in self._names(*pair)})

        found = {"no covariates": without(free)}
        if len(names := dict.fromkeys(fact.name for _, fact in free)) > 1:
            found |= {f"without {name}": without([pair for pair in free if pair[1].name == name]) for name in names}
        if len(aspects := dict.fromkeys(LINKS[parameter].aspect for parameter, _ in free)) > 1:
            for aspect in aspects:
                found[f"covariates of {aspect} only"] = without([p for p in free if LINKS[p[0]].aspect != aspect])
        return found
