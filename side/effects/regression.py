"""The one mechanism by which a population depends on facts of its SNe: each parameter is a link of a linear sum.

    mean = mean₀ + Σ_k x_k b_k        width = width₀ exp(Σ_k x_k b_k)

The columns x come from the facts, and the coefficients b are globals. `effects=[covariates]` builds such sums from the
config. The mass step, the drift with redshift and the differences between surveys are presets.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from side.priors.columns import weighted_sum
from side.priors.effect import Effect, Index
from side.priors.locals import NEUTRAL
from side.priors.parameters import INTRINSIC_COLOUR
from side.survey import Survey


class Link(NamedTuple):
    """How one parameter of the population takes a sum.

    Attributes:
        local: The local whose population it describes.
        aspect: What it is about, by which simpler models are named.
        logarithmic: The sum is added to its logarithm.
        width: The deviation of a coefficient's default prior, for a step or for a fact's own deviation.
    """

    local: str
    aspect: str
    logarithmic: bool
    width: float


LINKS = {
    "offset": Link("delta_M", "brightness", False, 0.15),
    "sigma_0": Link("delta_M", "brightness", True, 0.5),
    "alpha": Link("delta_M", "brightness", False, 0.05),
    "colour_beta": Link("delta_M", "brightness", False, 1.0),
    "tau": Link("A_V", "dust", True, 0.7),
    "dust_shape": Link("A_V", "dust", True, 0.5),
    "mu_R": Link("R_V", "dust", False, 0.7),
    "sigma_R": Link("R_V", "dust", True, 0.5),
    "theta1_mean": Link("theta1", "stretch", False, 1.0),
    "theta1_width": Link("theta1", "stretch", True, 0.4),
    "colour_mean": Link(INTRINSIC_COLOUR, "colour", False, 0.05),
    "colour_width": Link(INTRINSIC_COLOUR, "colour", True, 0.5),
}
"""The parameters that may depend on facts."""


@dataclass(frozen=True)
class Term:
    """A part of one parameter's sum.

    Attributes:
        names: The globals that are its coefficients.
        columns: What multiplies each coefficient for each SN, shape (SNe, names).
        sets: The sum is the parameter itself, and not a change of it.
        switch: The one column also gains this switch's 1 or 0.
        covariance: Of columns that are not known exactly, shape (SNe, names, names). In `offset` it adds to δM's
            scatter. Any other parameter takes the columns' means.
    """

    parameter: str
    names: list[str]
    columns: np.ndarray
    sets: bool = False
    switch: str | None = None
    covariance: np.ndarray | None = None


class Regression(Effect):
    """An effect that is a list of terms. A subclass defines `terms` and `priors`."""

    _terms: tuple[tuple[str, list[str], bool, str | None], ...] = ()

    def terms(self, survey: Survey) -> list[Term]:
        raise NotImplementedError

    def prepare(self, survey: Survey) -> None:
        terms = self.terms(survey)
        self._terms = tuple((term.parameter, term.names, term.sets, term.switch) for term in terms)
        for place, term in enumerate(terms):
            self.keep(**{f"columns_{place}": term.columns.astype(float)})
            if term.parameter == "offset":
                self.register_buffer(f"covariance_{place}", None, persistent=False)
                if term.covariance is not None:
                    self.keep(**{f"covariance_{place}": term.covariance})

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        found: dict[str, Tensor] = {}

        def so_far(key: str) -> Tensor | float:
            return found[key] if key in found else given.get(key, NEUTRAL[key]) if key in NEUTRAL else given[key]

        for place, (parameter, names, sets, switch) in enumerate(self._terms):
            if names[0] not in given:  # the model has no such parameter, as when its local is fixed
                continue
            total = _sum(given, names, getattr(self, f"columns_{place}")[index])
            total = total if switch is None else total + given[names[0]] * given[switch]
            key = "tau_factor" if parameter == "tau" and not sets else parameter
            if sets:
                found[key] = total
            else:
                found[key] = so_far(key) * total.exp() if LINKS[parameter].logarithmic else so_far(key) + total
            if (covariance := getattr(self, f"covariance_{place}", None)) is not None:
                parts = (given[name] * _sum(given, names, covariance[index, row]) for row, name in enumerate(names))
                found["grey_variance"] = sum(parts, torch.zeros(())) + so_far("grey_variance")
        return found

    def covariates(self) -> list[Tensor]:
        columns = torch.cat([getattr(self, f"columns_{place}") for place in range(len(self._terms))], 1)
        return list(columns[:, columns.std(0) > 0].unique(dim=1).T)


def _sum(given: Mapping[str, Tensor], names: list[str], columns: Tensor) -> Tensor:
    return given[names[0]] * columns[:, 0] if len(names) == 1 else weighted_sum(given, names, columns)
