"""Richer populations than table 1's: of the stretch, of the dust, and of the grey scatter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from side.effects.regression import Regression, Term
from side.errors import SideError, is_number
from side.priors.effect import Effect, Index, Restriction
from side.priors.parameters import HIERARCHICAL
from side.priors.priors import check_population
from side.survey import Survey


class Stretch(Effect):
    """θ1 is normal, with the mean `theta1_mean` and the deviation `theta1_width`.

    With a `skew`, the mean becomes the mode, and the upper side is e^(2 `theta1_skew`) times as wide as the lower.
    """

    replaces = ("theta1",)

    def __init__(self, mean: Any = "Uniform(-2, 2)", width: Any = "Uniform(0.2, 2.5)", skew: Any = None) -> None:
        super().__init__()
        self.settings = {"theta1_mean": mean, "theta1_width": width} | ({"theta1_skew": skew} if skew else {})

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        check_population(table, "theta1", "stretch")
        return self.settings

    def restrictions(self) -> dict[str, Restriction]:
        even = {"theta1_skew": 0.0} if "theta1_skew" in self.settings else {}
        own = Restriction({"theta1_mean": 0.0, "theta1_width": 1.0} | even)
        return {"the model's own stretch": own, "no skew": Restriction(even)}


class Drift(Regression):
    """With x = ln(1 + z), θ1's mean gains `theta1_drift` x. Its width and τ grow as (1 + z) to their own drifts.

    The other globals are then the values at z = 0.
    """

    replaces = ("theta1",)

    def __init__(self, mean: Any = "Normal(0, 3)", width: Any = "Normal(0, 1.5)", tau: Any = "Normal(0, 2)") -> None:
        super().__init__()
        self.settings = {"theta1_drift": mean, "theta1_width_drift": width, "tau_drift": tau}

    def terms(self, survey: Survey) -> list[Term]:
        x, parameters = np.log1p(survey.each("z_c"))[:, None], ("theta1_mean", "theta1_width", "tau")
        return [Term(parameter, [name], x) for parameter, name in zip(parameters, self.settings, strict=True)]

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        check_population(table, "theta1", "drift")
        return self.settings | ({} if table["A_V"] == HIERARCHICAL else {"tau_drift": 0})

    def restrictions(self) -> dict[str, Restriction]:
        free = [name for name, setting in self.settings.items() if not is_number(setting)]
        return {"no drift": Restriction(dict.fromkeys(free, 0.0))}


class GammaDust(Effect):
    """A_V follows a gamma law with the mean τ and the shape `dust_shape`. A shape of 1 is the exponential."""

    def __init__(self, shape: Any = "Uniform(0.3, 4)") -> None:
        super().__init__()
        self.shape = shape

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        check_population(table, "A_V", "gamma_dust")
        return {"dust_shape": self.shape}

    def restrictions(self) -> dict[str, Restriction]:
        return {"exponential dust": Restriction({"dust_shape": 1.0})}


class ColourExcess(Effect):
    """E(B-V), in the place of A_V, is independent of R_V, as in Brout & Scolnic (2021). Its mean is τ / 3.

    Every SALT model has this effect.

    Args:
        independent: False leaves A_V independent of R_V, as BayeSN has it.
    """

    def __init__(self, independent: bool = True) -> None:
        super().__init__()
        if not isinstance(independent, bool):
            raise SideError(f"priors.effects.colour_excess.independent={independent} must be true or false.")
        self.independent = independent

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {"dust_power": 1.0} if self.independent and table["A_V"] == HIERARCHICAL else {}


class Lensing(Effect):
    """Weak lensing, as a normal grey scatter of `lensing` × z mag. Jönsson et al. (2010) found 0.055."""

    z: Tensor

    def __init__(self, scatter: Any = 0.055) -> None:
        super().__init__()
        self.scatter = scatter

    def prepare(self, survey: Survey) -> None:
        self.keep(z=survey.each("z_c"))

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        check_population(table, "delta_M", "lensing")
        return {"lensing": self.scatter}

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        return {"sigma_lens": given["lensing"] * self.z[index]}

    def covariates(self) -> list[Tensor]:
        return [self.z]


class SurveyScatter(Regression):
    """`sigma_0_SURVEY` for each survey, with σ0's prior. An SN that several saw goes with the first."""

    describes_survey = True
    replaces = ("sigma_0",)

    def terms(self, survey: Survey) -> list[Term]:
        labels = [f"sigma_0_{name}" for name in survey.first_samples]
        self.names = list(dict.fromkeys(labels))
        if len(self.names) < 2:
            raise SideError("effects=[survey_scatter] needs several surveys. Leave it out, or use survey=joint.")
        return [Term("sigma_0", self.names, np.equal.outer(labels, self.names), sets=True)]

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        check_population(table, "delta_M", "survey_scatter")
        return dict.fromkeys(self.names, table["sigma_0"])

    def covariates(self) -> list[Tensor]:
        return list(self.get_buffer("columns_0").T[1:])

    def restrictions(self) -> dict[str, Restriction]:
        return {"one scatter": Restriction(ties=dict.fromkeys(self.names[1:], self.names[0]))}
