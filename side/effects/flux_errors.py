"""Each survey's flux errors as parameters, in place of those that its files report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from side.errors import is_number, number
from side.priors import Population
from side.priors.columns import stack
from side.priors.effect import Effect, ErrorModel
from side.survey import Survey
from side.survey.lightcurve import FLUX_PER_MAG

KEY = "priors.effects.flux_errors"


class FluxErrors(Effect):
    """A point's true error is `error_scale` times its reported one, with `error_floor` mag added in quadrature.

    In a joint survey each sample has its own pair, such as `error_scale_des`. A point belongs to the sample that
    measured it.

    Args:
        scale: The prior of each scale, or its value.
        floor: The prior of each floor in mag, or its value.

    Attributes:
        pairs: The names of each sample's scale and floor.
        sample: Each point's place among those pairs.
    """

    describes_survey = True
    sample: Tensor

    def __init__(self, scale: Any = "LogNormal(0, 0.5)", floor: Any = "HalfNormal(0.03)") -> None:
        super().__init__()
        self.scale = number(f"{KEY}.scale", scale, 1e-3) if is_number(scale) else scale
        self.floor = number(f"{KEY}.floor", floor, 0, 1) if is_number(floor) else floor

    def prepare(self, survey: Survey) -> None:
        labels = np.array([survey.bands[name].sample for name in survey.points("band")])
        samples, places = np.unique(labels, return_inverse=True)
        ends = [f"_{sample}" if sample else "" for sample in samples]
        self.pairs = [(f"error_scale{end}", f"error_floor{end}") for end in ends]
        self.noise_globals = self.nuisance_globals = tuple(name for pair in self.pairs for name in pair)
        self.keep(sample=places)

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {name: prior for pair in self.pairs for name, prior in zip(pair, (self.scale, self.floor), strict=True)}

    def by_sample(self, values: Mapping[str, Tensor]) -> ErrorModel:
        """Each sample's scale, and its floor as a share of the flux. Both have shape (..., samples)."""
        scale, floor = (stack(values, names) for names in zip(*self.pairs, strict=True))
        return ErrorModel(scale, FLUX_PER_MAG * floor)

    def errors(self, values: Mapping[str, Tensor]) -> ErrorModel:
        return ErrorModel(*(part.float()[..., self.sample] for part in self.by_sample(values)))


def flux_errors_of(population: Population) -> FluxErrors | None:
    """The effect, if the population has it with any free global."""
    found = (effect for effect in population.effects if isinstance(effect, FluxErrors))
    return next(found, None) if population.noise_globals else None
