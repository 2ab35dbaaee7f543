"""A second population of normal Ia."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from side.effects.facts import Fact
from side.effects.regression import LINKS, Regression, Term
from side.errors import SideError, is_number, number, suggest
from side.priors.columns import weighted_sum
from side.priors.distributions import limits, parse
from side.priors.effect import Effect, Index, Restriction
from side.priors.parameters import HIERARCHICAL
from side.priors.priors import check_population
from side.survey import Survey

KEY = "priors.effects.two_populations"
SECOND = "second"
_USUAL = ("theta1_width", "offset", "tau", "mu_R", "colour_mean")
"""The parameters that differ by default, beside the mean stretch, if the model has them."""
_APART = "Uniform(0, 4)"
_SHARE_WIDTH = 1.5
"""The deviation of the default prior of a fact's coefficient in the log odds, per step or deviation of the fact."""


class TwoPopulations(Regression):
    """Each SN belongs to a second population with the probability `second_share`, before any selection.

    The other globals then describe the first population. Each `second_PARAMETER` is the second less the first, in the
    logarithm for τ and the widths. One of those differences must keep its sign, so that the two cannot swap. By default
    the second has the larger θ1: it declines faster in BayeSN, and more slowly in SALT.

    Args:
        share: The prior of `second_share`, or its value.
        share_with: Facts on which the share's log odds depend, written as in `Covariates`. Each adds a global
            `second_share_FACT`.
        differences: The prior or the value of the difference in any parameter that `Covariates` takes. None leaves
            that parameter the same in both.
    """

    switches = (SECOND,)
    coloured = False
    share_columns: Tensor

    def __init__(self, share: Any = "Uniform(0, 1)", share_with: Any = (), **differences: Any) -> None:
        super().__init__()
        for parameter in differences.keys() - LINKS.keys():
            raise SideError(f"{KEY}.{parameter} is not a parameter of the population. {suggest(parameter, LINKS)}")
        self.share = number(f"{KEY}.share", share, 0, 1) if is_number(share) else share
        if not is_number(share) and not 0 <= min(ends := _ends(f"{KEY}.share", share)) <= max(ends) <= 1:
            raise SideError(f"{KEY}.share must lie within 0 to 1. Give it a prior such as 'Uniform(0, 1)'.")
        self.facts, self.typed = Fact.all_of(f"{KEY}.share_with", share_with), {"theta1_mean": _APART} | differences
        ranges = [_ends(f"{KEY}.{name}", prior) for name, prior in self.typed.items() if prior is not None]
        if not any((low >= 0 or high <= 0) and (low or high) for low, high in ranges):
            raise SideError(
                f"The two populations could swap. Give one difference a prior of one sign, as in"
                f" '{KEY}.theta1_mean=\"{_APART}\"'."
            )

    def beside(self, effects: Sequence[Effect]) -> Self:
        other = copy.copy(self)
        other.coloured = any(effect.intrinsic_colour for effect in effects)
        return other

    @property
    def differences(self) -> dict[str, Any]:
        usual = {name: f"Normal(0, {LINKS[name].width})" for name in _USUAL if self.coloured or name != "colour_mean"}
        return {name: prior for name, prior in (usual | self.typed).items() if prior is not None}

    def terms(self, survey: Survey) -> list[Term]:
        self.keep(
            share_columns=np.hstack([np.empty((len(survey), 0)), *(f.design(survey).columns for f in self.facts)])
        )
        none = np.zeros((len(survey), 1))
        return [Term(name, [f"{SECOND}_{name}"], none, switch=SECOND) for name in self.differences]

    @property
    def _share_priors(self) -> dict[str, Any]:
        return {
            f"{SECOND}_share_{label}": f"Normal(0, {_SHARE_WIDTH / fact.unit:.3g})"
            if fact.prior is None
            else fact.prior
            for fact in self.facts
            for label in fact.labels
        }

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        self.free = {}
        for name, prior in self.differences.items():
            local = LINKS[name].local
            if name in self.typed and local in table:
                check_population(table, local, "two_populations")
            if local == "theta1" or table.get(local, HIERARCHICAL) == HIERARCHICAL:
                self.free[f"{SECOND}_{name}"] = prior
        self.free = {f"{SECOND}_share": self.share} | self.free | self._share_priors
        return self.free

    def chances(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        share = given[f"{SECOND}_share"]
        if not self.facts:
            return {SECOND: share}
        change = weighted_sum(given, list(self._share_priors), self.share_columns[index])
        return {SECOND: torch.sigmoid(share.logit(1e-6) + change)}

    def restrictions(self) -> dict[str, Restriction]:
        """With no share, the differences do nothing. They are pinned too, which leaves the evidence as it is."""
        free = {name: prior for name, prior in self.free.items() if not is_number(prior)}
        middles = {name: float(parse(name, str(prior)).mean) for name, prior in free.items()}
        found = {"one population": Restriction(middles | {f"{SECOND}_share": 0.0})}
        return found | {"a constant share": Restriction({name: 0.0 for name in self._share_priors if name in free})}


def _ends(key: str, setting: Any) -> tuple[float, float]:
    if is_number(setting):
        return float(setting), float(setting)
    low, high = limits(parse(key, setting) if isinstance(setting, str) else setting)
    return float(low), float(high)
