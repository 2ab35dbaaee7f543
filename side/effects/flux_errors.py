"""Each survey's flux errors as parameters, in place of those that its files report."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import torch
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

    Each light curve may also have its own offset in each band, from its local standard stars and from the subtraction
    of its host. Those are normal, with the deviation `error_offset` in mag.

    In a joint survey each sample has its own globals, such as `error_scale_des`. A point belongs to the sample that
    measured it.

    Args:
        scale: The prior of each scale, or its value.
        floor: The prior of each floor in mag, or its value.
        offset: The prior of each deviation of the offsets in mag, or its value. None leaves the offsets out.

    Attributes:
        names: For the scale, the floor and any offset in turn, the name of each sample's global.
        sample: Each point's place among the samples.
        slot: Each point's place among its SN's bands, which is the nuisance that moves it.
    """

    describes_survey = True
    sample: Tensor
    slot: Tensor
    owner: Tensor
    slot_sample: Tensor

    def __init__(self, scale: Any = "LogNormal(0, 0.5)", floor: Any = "HalfNormal(0.03)", offset: Any = None) -> None:
        super().__init__()
        self.scale = number(f"{KEY}.scale", scale, 1e-3) if is_number(scale) else scale
        self.floor = number(f"{KEY}.floor", floor, 0, 1) if is_number(floor) else floor
        self.offset = number(f"{KEY}.offset", offset, 0, 1) or None if is_number(offset) else offset

    @property
    def _settings(self) -> dict[str, Any]:
        return {"scale": self.scale, "floor": self.floor} | ({} if self.offset is None else {"offset": self.offset})

    def prepare(self, survey: Survey) -> None:
        labels = np.array([survey.bands[name].sample for name in survey.points("band")])
        samples, places = np.unique(labels, return_inverse=True)
        self.names = [[f"error_{kind}" + f"_{own}" * bool(own) for own in samples.tolist()] for kind in self._settings]
        self.noise_globals = self.nuisance_globals = tuple(
            name for own in zip(*self.names, strict=True) for name in own
        )
        self.keep(sample=places)
        if self.offset is not None:
            slot = np.concatenate([np.unique(curve.band, return_inverse=True)[1] for curve in survey.curves])
            self.nuisances = max(
                self.nuisances, int(slot.max()) + 1
            )  # a part of the survey keeps the whole one's count
            slot_sample = np.zeros((len(survey), self.nuisances), dtype=int)
            slot_sample[survey.owner, slot] = places
            self.keep(slot=slot, owner=survey.owner, slot_sample=slot_sample)

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return dict(zip(self.noise_globals, cycle(self._settings.values()), strict=False))

    def variances(self, values: Mapping[str, Tensor]) -> Tensor:
        """The squares of all of `names`, in which the points' covariance is linear. Shape (..., kinds × samples)."""
        return torch.cat(torch.broadcast_tensors(*(stack(values, own) for own in self.names)), -1).double().square()

    def errors(self, values: Mapping[str, Tensor]) -> ErrorModel:
        scale, floor = (stack(values, names).float()[..., self.sample] for names in self.names[:2])
        return ErrorModel(scale, FLUX_PER_MAG * floor)

    def nuisance_widths(self, values: Mapping[str, Tensor]) -> Tensor:
        return stack(values, self.names[2]).float()[:, self.slot_sample]

    def magnitudes(self, values: Mapping[str, Tensor], normals: Tensor) -> Tensor | None:
        if self.offset is None:
            return None
        return (normals * self.nuisance_widths(values))[:, self.owner, self.slot]


def flux_errors_of(population: Population) -> FluxErrors | None:
    """The effect, if the population has it with any free global."""
    found = (effect for effect in population.effects if isinstance(effect, FluxErrors))
    return next(found, None) if population.noise_globals else None
