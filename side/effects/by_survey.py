"""Populations that differ between the surveys of a joint sample, as their hosts do."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.effects.regression import Regression, Term
from side.errors import SideError, number
from side.priors.effect import Restriction
from side.priors.parameters import HIERARCHICAL
from side.priors.priors import check_population
from side.survey import Survey


class BySurvey(Regression):
    """Some normal globals `KIND_SURVEY` for each survey. An SN that several saw goes with the first.

    Attributes:
        widths: For each kind, the deviation of its globals' priors. A kind with 0 has none.
        changes: The parameter of the population that each kind changes.
    """

    describes_survey = True
    widths: dict[str, float]
    changes: dict[str, str]

    def terms(self, survey: Survey) -> list[Term]:
        self.surveys = list(dict.fromkeys(labels := survey.first_samples.tolist()))
        self.member = np.equal.outer(labels, self.surveys)
        self.nuisance_globals = tuple(name for kind in self.widths for name in self.names(kind))
        return [Term(self.changes[kind], self.names(kind), self.member) for kind in self.widths if self.widths[kind]]

    def names(self, kind: str) -> list[str]:
        return [f"{kind}_{survey}" for survey in self.surveys if self.widths[kind]]

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {name: f"Normal(0, {width})" for kind, width in self.widths.items() for name in self.names(kind)}

    def covariates(self) -> list[Tensor]:
        return list(torch.from_numpy(self.member).float().T[1:])


class SurveyPopulations(BySurvey):
    """Each survey's dust and stretch depart from the common ones. Targeted surveys find more massive hosts.

    The globals are `tau_shift_SURVEY` in ln τ, `theta1_shift_SURVEY` in θ1's mean, and `theta1_spread_SURVEY` in ln of
    its width.

    Args:
        tau: The deviation of the normal prior of each shift in ln τ. 0 keeps one τ for all.
        mean: The prior's deviation for each shift in θ1's mean.
        width: The prior's deviation for each shift in ln of θ1's width.
    """

    replaces = ("theta1",)
    changes = {"tau_shift": "tau", "theta1_shift": "theta1_mean", "theta1_spread": "theta1_width"}

    def __init__(self, tau: float = 0.4, mean: float = 0.5, width: float = 0.2) -> None:
        super().__init__()
        given = {"tau_shift": ("tau", tau), "theta1_shift": ("mean", mean), "theta1_spread": ("width", width)}
        self.widths = {k: number(f"priors.effects.survey_populations.{key}", v, 0, 3) for k, (key, v) in given.items()}

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        if len(self.surveys) < 2:
            raise SideError("effects=[survey_populations] needs several surveys. Leave it out, or use survey=joint.")
        check_population(table, "theta1", "survey_populations")
        if self.widths["tau_shift"] and table["A_V"] != HIERARCHICAL:
            raise SideError("priors.A_V has no τ to vary. Set priors.effects.survey_populations.tau=0.")
        return super().priors(table)

    def restrictions(self) -> dict[str, Restriction]:
        return {"one population": Restriction(dict.fromkeys(self.nuisance_globals, 0.0))}


class SurveyOffsets(BySurvey):
    """`grey_offset_SURVEY` makes one survey's SNe fainter, in mag. The check that surveys agree uses it."""

    widths = {"grey_offset": 0.3}
    changes = {"grey_offset": "offset"}
