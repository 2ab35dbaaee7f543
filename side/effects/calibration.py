"""Errors of calibration: each band's zero point and wavelength, and each SN's Milky Way reddening."""

import copy
import re
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from extinction import fitzpatrick99
from scipy.linalg import block_diag
from torch import Tensor

from side.effects.filter_shifts import magnitudes_per_angstrom
from side.errors import SideError, listing, number, suggest
from side.priors.columns import stack
from side.priors.effect import Effect, Knots, Restriction
from side.survey import Survey
from side.survey.bands import Band
from side.survey.covariance import principal_modes, read_covariance
from side.survey.lightcurve import MILKY_WAY_R_V
from side.survey.pantheon import published_covariance

KEY = "priors.effects.calibration.covariance"
PUBLISHED = "pantheon"
"""The value of that key which means the covariance that was published with each band's calibration."""
_SIBLINGS = re.compile(r"(\w)_(CSP2?|CSP_\d+|RC[12]?|RCDP|WIRC)")
"""CSP's several filters of one letter, which were calibrated together."""


class Calibration(Effect):
    """An offset `zp_BAND` in mag, shared by all SNe. A positive one makes the band's measurements fainter.

    Args:
        sigma: The standard deviation of each offset's normal prior, mag.
        sigmas: Other values, by offset. 0 holds an offset at zero.
        ties: The offset that a band takes, where that should not be its own or its siblings'.
        covariance: Between offsets, as `read_covariance` takes it. A band's offset is found there by its name, by
            `ties`, or by the label that its survey gives it. Those offsets are then derived from independent unit
            normals `zp_mode_N`, which are the globals.
        floor: An independent error that is added to each offset in the covariance, mag.
        shifts: Whether each filter that has a published error in wavelength gets a global `filter_shift_BAND`, in Å to
            the red. A number gives that error to the other filters too. Bands that share an offset share a shift.
    """

    describes_survey = True
    member: Tensor
    mean_sed: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    def __init__(
        self,
        sigma: float = 0.02,
        sigmas: Mapping[str, float] | None = None,
        ties: Mapping[str, str] | None = None,
        covariance: str | Mapping[str, Any] | None = None,
        floor: float = 0.0,
        shifts: bool | float = True,
    ) -> None:
        super().__init__()
        key = "priors.effects.calibration"
        self.sigma, self.ties = number(f"{key}.sigma", sigma, 0, 1), dict(ties or {})
        self.floor = number(f"{key}.floor", floor, 0, 1)
        self.shifts = shifts if isinstance(shifts, bool) else number(f"{key}.shifts", shifts, 0, 500)
        self.sigmas = {name: number(f"{key}.sigmas.{name}", value, 0, 1) for name, value in (sigmas or {}).items()}
        # The published one is fetched only when a survey needs it, so that building a config downloads nothing.
        self.covariance: Any = covariance if covariance in (None, PUBLISHED) else read_covariance(KEY, covariance)  # type: ignore[arg-type]

    @staticmethod
    def unused(options: Mapping[str, Any]) -> dict[str, str]:
        return {} if options.get("covariance") else {"floor": "it adds to a covariance, and there is none. Raise sigma"}

    def for_model(self, knots: Knots) -> Self:
        other = copy.copy(self)
        other.mean_sed = knots.mean_sed
        return other

    def prepare(self, survey: Survey) -> None:
        if self.covariance == PUBLISHED:
            self.covariance = published_covariance(KEY, (band.offset for band in survey.bands.values()))
        bands = sorted(survey.bands, key=lambda name: survey.bands[name].centre)
        labels, matrix = self.covariance or (list[str](), np.empty((0, 0)))
        group = {name: self._offset(survey.bands[name], labels) for name in bands}
        for option, known in (("ties", group.keys()), ("sigmas", set(group.values()))):
            for name in getattr(self, option).keys() - known:
                raise SideError(
                    f"priors.effects.calibration.{option}: the survey has no {name}. {suggest(name, known)}"
                )
        shared = [name for name in dict.fromkeys(group.values()) if name in labels and name not in self.sigmas]
        if labels and not shared:
            raise SideError(
                f"{KEY} has none of the survey's offsets ({listing(list(dict.fromkeys(group.values())))}). Give each"
                f" band one of its labels ({listing(labels, 6)}) in priors.effects.calibration.ties."
            )
        alone = [name for name in dict.fromkeys(group.values()) if name not in shared]
        self.widths = {f"zp_{name}": width for name in alone if (width := self.sigmas.get(name, self.sigma))}
        text = f"{listing(list(self.widths))} are not in {KEY}, and have independent priors."
        if labels and self.widths and text not in survey.journal.warnings:
            survey.journal.warnings.append(text)
        at = [labels.index(name) for name in shared]
        modes = principal_modes(matrix[np.ix_(at, at)] + self.floor**2 * np.eye(len(at)))
        self.offsets = [*self.widths, *(f"zp_{name}" for name in shared)]
        self.mixing = block_diag(np.eye(len(self.widths)), modes.T)
        self.widths |= {f"zp_mode_{number + 1}": 1.0 for number in range(len(shared))}
        self.zero_points, errors = tuple(self.widths), self._shift_errors(survey, group)
        self.widths |= {f"filter_shift_{name}": error for name, error in errors.items()}
        self.direct, own = tuple(self.widths), np.array([group[band] for band in survey.points("band")], dtype=str)
        by_offsets = self.mixing @ (np.array(self.offsets, dtype=str)[:, None] == np.strings.add("zp_", own))
        slopes = magnitudes_per_angstrom(survey, {name for name in bands if group[name] in errors}, self.mean_sed)
        self.keep(member=np.concatenate([by_offsets, (np.array(list(errors), dtype=str)[:, None] == own) * slopes]))

    def _shift_errors(self, survey: Survey, group: Mapping[str, str]) -> dict[str, float]:
        """The error in wavelength of each offset's filters that have one, Å."""
        found: dict[str, float] = {}
        for band, name in group.items() if self.shifts is not False else ():
            error = survey.bands[band].shift_error or (0.0 if self.shifts is True else self.shifts)
            found[name] = max(found.get(name, 0.0), error)
        return {name: error for name, error in found.items() if error}

    def _offset(self, band: Band, labels: list[str]) -> str:
        if band.name in self.ties:
            return "_".join(str(self.ties[band.name]).split())
        if (label := band.offset.replace(" ", "_")) in labels:
            return label
        prefix = f"{band.sample}_" * bool(band.sample)
        return prefix + found[1] if (found := _SIBLINGS.fullmatch(band.name.removeprefix(prefix))) else band.name

    def derived(self, free: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        found = self.mixing.T @ np.array([free[name] for name in self.zero_points]) if self.zero_points else ()
        return {name: draws for name, draws in zip(self.offsets, found, strict=True) if name not in self.direct}

    @property
    def pure_shifts(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.direct

    @property
    def nuisance_globals(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.direct

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {name: f"Normal(0, {width})" for name, width in self.widths.items()}

    def magnitudes(self, values: Mapping[str, Tensor], normals: Tensor) -> Tensor | None:
        return stack(values, self.direct).float() @ self.member if self.direct else None

    def restrictions(self) -> dict[str, Restriction]:
        return {"exact calibration": Restriction(pins=dict.fromkeys(self.direct, 0.0))}


class MilkyWay(Effect):
    """Each SN's MWEBV is wrong by an independent normal fraction. The change is taken at each band's mean wavelength.

    Args:
        fraction: The standard deviation of the fractional error.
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
