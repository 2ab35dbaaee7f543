"""An SN's own colour, and how its brightness goes with that and with SALT's stretch (Tripp 1998)."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

from torch import Tensor

from side.effects.cosmology import Cosmology
from side.effects.distance_nodes import DistanceNodes
from side.errors import is_number
from side.priors.effect import Effect, Index, Knots, Restriction
from side.priors.parameters import REFERENCE_ALPHA, REFERENCE_BETA
from side.priors.priors import check_population

_ANY_MEAN = "Uniform(-0.3, 0.3)"


class Colour(Effect):
    """Gives each SN the local `c_int`, which is normal with the mean `colour_mean` and the deviation `colour_width`.

    It reddens the SN by SALT's colour law, and makes it fainter in B by `colour_beta` times itself.

    Args:
        mean: The prior of `colour_mean`. None holds it at zero for BayeSN, whose W0 has the mean colour, and infers it
            for SALT.
    """

    intrinsic_colour = True
    mock_truth = {"colour_mean": -0.07, "colour_width": 0.05, "colour_beta": 2.1}
    has_mean = False

    def __init__(self, width: Any = "HalfNormal(0.1)", beta: Any = "Uniform(0, 5)", mean: Any = None) -> None:
        super().__init__()
        self.width, self.beta, self.mean = width, beta, mean

    def for_model(self, knots: Knots) -> Self:
        other = copy.copy(self)
        other.has_mean = not knots.standardised
        return other

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        check_population(table, "delta_M", "colour")
        mean = (_ANY_MEAN if self.has_mean else 0.0) if self.mean is None else self.mean
        return {"colour_mean": mean, "colour_width": self.width, "colour_beta": self.beta}

    def restrictions(self) -> dict[str, Restriction]:
        """With no colour at all β does nothing. It is pinned too, which leaves the evidence as it is."""
        idle = not (self.has_mean or self.mean or is_number(self.beta))
        return {
            "no intrinsic colour": Restriction(
                {"colour_width": 0.0} | ({"colour_beta": REFERENCE_BETA} if idle else {})
            )
        }


class Tripp(Effect):
    """`alpha`, by which a unit of SALT's x1 makes an SN brighter, in mag. Every SALT model has this effect.

    SALT has no absolute magnitude of its own. So without a cosmology, which has one, this also adds `M_offset`.
    """

    mock_truth = {"alpha": REFERENCE_ALPHA, "M_offset": 0.0}
    has_offset = True

    def __init__(self, alpha: Any = "Uniform(0, 0.3)", M_offset: Any = "Uniform(-0.5, 0.5)") -> None:
        super().__init__()
        self.alpha, self.offset = alpha, M_offset

    def beside(self, effects: Sequence[Effect]) -> Self:
        other = copy.copy(self)
        other.has_offset = not any(isinstance(effect, Cosmology | DistanceNodes) for effect in effects)
        return other

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        check_population(table, "delta_M", "tripp")
        return {"alpha": self.alpha} | ({"M_offset": self.offset} if self.has_offset else {})

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        return {"offset": given["offset"] + given["M_offset"]} if self.has_offset else {}
