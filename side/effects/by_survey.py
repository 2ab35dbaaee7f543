"""Populations that differ between the surveys of a joint sample, as their hosts do."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.effects.populations import check_population
from side.errors import SideError, number
from side.priors.columns import weighted_sum
from side.priors.effect import Effect, Index, Restriction
from side.priors.parameters import HIERARCHICAL
from side.survey import Survey


class BySurvey(Effect):
    """Some normal globals `KIND_SURVEY` for each survey. An SN that several saw goes with the first.

    Attributes:
        widths: For each kind, the deviation of its globals' priors. A kind with 0 has none.
        member: 1 where an SN belongs to a survey, shape (SNe, surveys).
    """

    describes_survey = True
    widths: dict[str, float]
    member: Tensor

    def prepare(self, survey: Survey) -> None:
        self.surveys = list(dict.fromkeys(labels := survey.first_samples.tolist()))
        self.keep(member=np.equal.outer(labels, self.surveys).astype(float))
        self.nuisance_globals = tuple(name for kind in self.widths for name in self.names(kind))

    def names(self, kind: str) -> list[str]:
        return [f"{kind}_{survey}" for survey in self.surveys if self.widths[kind]]

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {name: f"Normal(0, {width})" for kind, width in self.widths.items() for name in self.names(kind)}

    def own(self, kind: str, given: Mapping[str, Tensor], index: Index) -> Tensor:
        """Each SN's value of one kind of global."""
        if not self.widths[kind]:
            return torch.zeros(())
        return weighted_sum(given, self.names(kind), self.member[index])

    def covariates(self) -> list[Tensor]:
        return list(self.member.T[1:])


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

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        return {
            "tau_factor": given.get("tau_factor", 1.0) * self.own("tau_shift", given, index).exp(),
            "theta1_mean": given.get("theta1_mean", 0.0) + self.own("theta1_shift", given, index),
            "theta1_width": given.get("theta1_width", 1.0) * self.own("theta1_spread", given, index).exp(),
        }

    def restrictions(self) -> dict[str, Restriction]:
        return {"one population": Restriction(dict.fromkeys(self.nuisance_globals, 0.0))}


class SurveyOffsets(BySurvey):
    """`grey_offset_SURVEY` makes one survey's SNe fainter, in mag. The check that surveys agree uses it."""

    widths = {"grey_offset": 0.3}

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        return {"offset": given["offset"] + self.own("grey_offset", given, index)}
