"""Errors of calibration: each band's zero point, and each SN's Milky Way reddening."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from extinction import fitzpatrick99
from torch import Tensor

from side.errors import SideError, number, suggest
from side.priors.effect import Effect, Restriction
from side.simulator.propagation import MILKY_WAY_R_V
from side.survey import Survey

_SIBLINGS = re.compile(r"(\w)_(CSP2?|CSP_\d+|RC[12]?|RCDP|WIRC)")
"""CSP's several filters of one letter, which were calibrated together."""


class Calibration(Effect):
    """An offset `zp_BAND` in mag, shared by all SNe. A positive one makes the band's measurements fainter.

    Args:
        sigma: The standard deviation of each offset's normal prior, mag.
        sigmas: Other values, by offset. 0 holds an offset at zero.
        ties: The offset that a band takes, where that should not be its own or its siblings'.
    """

    member: Tensor

    def __init__(
        self, sigma: float = 0.02, sigmas: Mapping[str, float] | None = None, ties: Mapping[str, str] | None = None
    ) -> None:
        super().__init__()
        key = "priors.effects.calibration"
        self.sigma, self.ties = number(f"{key}.sigma", sigma, 0, 1), dict(ties or {})
        self.sigmas = {name: number(f"{key}.sigmas.{name}", value, 0, 1) for name, value in (sigmas or {}).items()}

    def prepare(self, survey: Survey) -> None:
        bands = sorted(survey.bands, key=lambda name: survey.bands[name].centre)
        group = {
            band: str(self.ties.get(band) or (found[1] if (found := _SIBLINGS.fullmatch(band)) else band))
            for band in bands
        }
        for option, known in (("ties", group.keys()), ("sigmas", set(group.values()))):
            for name in getattr(self, option).keys() - known:
                raise SideError(
                    f"priors.effects.calibration.{option}: the survey has no {name}. {suggest(name, known)}"
                )
        self.widths = {f"zp_{name}": width for name in group.values() if (width := self.sigmas.get(name, self.sigma))}
        self.direct = tuple(self.widths)
        offsets = np.array([f"zp_{group[band]}" for band in survey.points("band")])
        self.keep(member=(np.array(self.direct, dtype=str)[:, None] == offsets).astype(float))

    @property
    def pure_shifts(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.direct

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {name: f"Normal(0, {width})" for name, width in self.widths.items()}

    def magnitudes(self, values: Mapping[str, Tensor], normals: Tensor) -> Tensor | None:
        return torch.stack([values[name] for name in self.direct], -1).float() @ self.member if self.direct else None

    def restrictions(self) -> dict[str, Restriction]:
        return {"exact calibration": Restriction(pins=dict.fromkeys(self.direct, 0.0))}


class MilkyWay(Effect):
    """Each SN's MWEBV is wrong by an independent normal fraction. The change is taken at each band's mean wavelength.

    Args:
        fraction: Its standard deviation.
    """

    nuisances = 1
    owner: Tensor
    slope: Tensor

    def __init__(self, fraction: float = 0.16) -> None:
        super().__init__()
        self.fraction = number("priors.effects.milky_way.fraction", fraction, 0, 1)

    def prepare(self, survey: Survey) -> None:
        centres = np.array([survey.bands[name].centre for name in survey.points("band")])
        extinction = fitzpatrick99(centres, MILKY_WAY_R_V, MILKY_WAY_R_V) * survey.each("mwebv")[survey.owner]
        self.keep(owner=survey.owner, slope=self.fraction * extinction)

    def magnitudes(self, values: Mapping[str, Tensor], normals: Tensor) -> Tensor:
        return normals[..., 0].index_select(1, self.owner) * self.slope
