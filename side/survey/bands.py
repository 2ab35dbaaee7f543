"""Filters and their zero points.

A band counts photons against a standard star that has magnitude m0 in it (eq. 8):

    FLUXCAL = 10^(0.4 (27.5 - m0)) ∫ F T λ dλ / ∫ F_standard T λ dλ
"""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from side import assets
from side.errors import SideError, choice, is_number, number, suggest
from side.survey.kcor import matching_filters, read_kcor
from side.survey.lightcurve import SPEED_OF_LIGHT, ZERO_POINT
from side.survey.readers.text import data_lines, parse_number, read_yaml

ZERO_POINT_SYSTEMS = {
    "bayesn": {},
    "paper": dict.fromkeys(("B_CSP", "V_CSP", "V_CSP_3009", "V_CSP_3014"), ("vega", 0.0))
    | dict.fromkeys(("u_CSP", "g_CSP", "r_CSP", "i_CSP"), ("ab", 0.0)),
}
"""Departures from bayesn 0.4.0, which ties CSP's optical bands to BD+17."""
ZERO_POINT_SYSTEMS["bd17"] = ZERO_POINT_SYSTEMS["bayesn"]

STRAYING = 0.05
"""A band counts as beyond some wavelengths when more than this share of its transmission is."""
SHIFT_STEP = 10.0
"""A derivative by a filter's shift is a difference over so many Å each way."""
_FILTER_KEYS = {"path", "lam_unit", "magsys", "magzero", "magupdate", "magcal", "wave_sigma"}
_ANGSTROMS = {"aa": 1.0, "nm": 10.0, "micron": 1e4}


@dataclass(frozen=True, eq=False)
class Band:
    """A filter, linear between its rows and zero outside them.

    Attributes:
        wavelength: Observer-frame Å, increasing.
        reference: ∫ F T λ dλ of a source with FLUXCAL = 1, for F in erg/s/cm²/Å.
        sample: Its survey within a joint one.
        offset: Its label in a covariance of calibrations, if it has one.
        shift_error: The published standard error of a shift of its curve, Å. It is 0 if there is none.
        reference_slope: The change of ln(`reference`) for a shift of 1 Å to the red.
        variants: Its curves at several places on the focal plane, if they differ. An SN's `filter_place` picks one.
    """

    name: str
    wavelength: np.ndarray
    transmission: np.ndarray
    reference: float
    sample: str = ""
    offset: str = ""
    shift_error: float = 0.0
    reference_slope: float = 0.0
    variants: tuple["Band", ...] = ()

    @cached_property
    def edges(self) -> tuple[float, float]:
        """Where the transmission first and last exceeds 1 % of its peak, Å."""
        inside = self.wavelength[self.transmission > 0.01 * self.transmission.max()]
        return float(inside[0]), float(inside[-1])

    @cached_property
    def centre(self) -> float:
        """The mean wavelength, Å."""
        area = np.trapezoid(self.transmission, self.wavelength)
        return float(np.trapezoid(self.transmission * self.wavelength, self.wavelength) / area)

    def share_outside(self, low: float, high: float) -> float:
        """How much of its transmission lies beyond these observer-frame Å."""
        below, upto = np.interp([low, high], self.wavelength, self._cumulative)
        return float(1 - (upto - below) / self._cumulative[-1])

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return np.cumsum(self.transmission * np.gradient(self.wavelength))

    def at(self, wavelength: np.ndarray) -> np.ndarray:
        return np.interp(wavelength, self.wavelength, self.transmission, left=0, right=0)


class BandLibrary:
    """The packaged filters, with a user's own on top.

    Args:
        zero_points: The name of a system, or band: [standard, magnitude] for each band to change.
        filters: A file in bayesn's filter YAML format.
        kcor: One of SNANA's kcor FITS files. Its filters take the place of the packaged ones.
        offsets: For its filters' letters, their labels in a covariance of calibrations.
        revise: Changes the kcor file's filters. A user's `filters` and `zero_points` still come on top.

    Attributes:
        packaged: The names that still mean side's own filters.
        offsets: Each kcor filter's label in a covariance of calibrations.
        shift_errors: As `Band.shift_error`, by name.
        variants: The curves of `Band.variants`, by name.
    """

    def __init__(
        self,
        zero_points: str | Mapping[str, Sequence[Any]] = "bayesn",
        filters: str | None = None,
        kcor: str | None = None,
        offsets: Mapping[str, str] | None = None,
        revise: Callable[["BandLibrary"], None] | None = None,
    ) -> None:
        self._curves = dict(assets.arrays("filters"))
        self._standards = dict(assets.arrays("standards"))
        self._zero_points = json.loads((assets.FOLDER / "zero_points.json").read_text())
        if not isinstance(zero_points, Mapping):
            self._zero_points |= ZERO_POINT_SYSTEMS[choice("survey.zero_points", zero_points, ZERO_POINT_SYSTEMS)]
        self.packaged, self.warnings = set(self._curves), list[str]()
        self._kcor: dict[str, bool] = {}  # whether each filter is an observer's
        self.offsets: dict[str, str] = {}
        self.shift_errors: dict[str, float] = {}
        self.variants: dict[str, list[np.ndarray]] = {}
        self._systems: dict[str, str] = {}
        if kcor is not None:
            self._add_kcor(Path(kcor).expanduser(), offsets or {})
        if revise is not None:
            revise(self)
        if filters is not None:
            self.add_file(Path(filters).expanduser())
        for name, entry in zero_points.items() if isinstance(zero_points, Mapping) else ():
            if name not in self._curves:
                raise SideError(f"survey.zero_points: unknown band {name}. {suggest(name, self._curves)}")
            self._set_zero_point(f"survey.zero_points.{name}", name, entry)

    @property
    def names(self) -> list[str]:
        return list(self._curves)

    @property
    def has_kcor(self) -> bool:
        return bool(self._kcor)

    def add(self, name: str, wavelength: np.ndarray, transmission: np.ndarray) -> None:
        """Take one more filter, in the AB system. Its wavelengths are in Å."""
        self._curves[name], self._zero_points[name] = np.stack([wavelength, transmission]), ["ab", 0.0]

    def kcor_name(self, label: str) -> str | None:
        """The kcor file's filter for a label, if there is just one. A rest-frame filter needs its whole name."""
        found = self.kcor_candidates(label)
        return found[0] if len(found) == 1 else None

    def kcor_candidates(self, label: str) -> list[str]:
        names = [name for name, observed in self._kcor.items() if observed or name == label]
        return [name.replace("/", "-") for name in matching_filters(label, names)]

    def band(self, name: str) -> Band:
        if name not in self._curves:
            raise SideError(f"Unknown band {name}. {suggest(name, self._curves)}")
        variants = tuple(self._calibrated(name, curve) for curve in self.variants.get(name, ()))
        return replace(self._calibrated(name, self._curves[name]), variants=variants)

    def _calibrated(self, name: str, curve: np.ndarray) -> Band:
        """A curve with the zero point of the band of this name."""
        standard, magnitude = self._zero_points[name]
        photons, redder, bluer = (self._photons(name, standard, curve, shift) for shift in (0, SHIFT_STEP, -SHIFT_STEP))
        return Band(
            name,
            curve[0],
            curve[1],
            photons * 10 ** (0.4 * (magnitude - ZERO_POINT)),
            offset=self.offsets.get(name, ""),
            shift_error=self.shift_errors.get(name, 0.0),
            reference_slope=float(np.log(redder / bluer)) / (2 * SHIFT_STEP),
        )

    def vary(self, name: str, curves: list[np.ndarray], typical: int) -> None:
        """Give a band a curve for each place on the focal plane. One of them stands for the band as a whole."""
        self.variants[name], self._curves[name] = curves, curves[typical]

    def conversion(self, band: Band, system: str) -> float:
        """What takes a flux in this magnitude system to the band's own.

        A band that is tied to the same standard needs none: its offset is how that survey's system misses the ideal.
        """
        standard = self._zero_points[band.name][0]
        if system in ("", "csp", "native", "natural") or system == self._systems.get(standard, standard) != "bd17":
            return 1.0
        if system not in ("ab", *self._standards):
            raise SideError(
                f"the magnitude system {system!r} is not understood. Use ab, vega or bd17, or leave it blank."
            )
        key = (band.name, system)
        if key not in self._conversions:
            self._conversions[key] = (
                self._photons(*key, self._curves[band.name]) * 10 ** (-0.4 * ZERO_POINT) / band.reference
            )
        return self._conversions[key]

    @cached_property
    def _conversions(self) -> dict[tuple[str, str], float]:
        return {}

    def _photons(self, name: str, standard: str, curve: np.ndarray, shift: float = 0.0) -> float:
        """∫ F T λ dλ of a standard in a band's curve, which is moved to the red by `shift` Å."""
        wavelength, transmission = curve
        grid = np.linspace(wavelength[0], wavelength[-1], 20_000) + shift
        if standard == "ab":
            spectrum = 10 ** (-0.4 * 48.6) * SPEED_OF_LIGHT * 1e13 / grid**2
        else:
            known, values = self._standards[standard]
            low, high = Band(name, wavelength, transmission, 1.0).edges
            if low < known[0] or high > known[-1]:
                raise SideError(f"The standard {standard} does not cover band {name}. Give the band another one.")
            spectrum = np.interp(grid, known, values)
        return float(np.trapezoid(spectrum * np.interp(grid - shift, wavelength, transmission) * grid, grid))

    def _add_kcor(self, path: Path, offsets: Mapping[str, str]) -> None:
        for found in read_kcor(path):
            name, standard = found.name.replace("/", "-"), f"{found.primary} of {path.name}"
            self._kcor.setdefault(found.name, found.observed)
            self._curves[name], self._zero_points[name] = found.curve, [standard, found.magnitude]
            self._standards[standard], self._systems[standard] = found.spectrum, found.primary.lower()
            self.offsets[name] = offsets.get(found.name[-1], "")

    def _set_zero_point(self, where: str, name: str, entry: Any) -> None:
        standards = ["ab", *self._standards]
        if not (isinstance(entry, Sequence) and len(entry) == 2 and entry[0] in standards and is_number(entry[1])):
            raise SideError(f"{where} needs a magsys ({', '.join(standards)}) and a number for magzero, not {entry}.")
        self._zero_points[name] = entry

    def add_file(self, path: Path, only: Mapping[str, str] | None = None) -> None:
        """Take the filters of a file in bayesn's format. `only` names some bands, each with the file's entry for it."""
        content = read_yaml(path)
        if only is not None:
            content["filters"] = {name: content["filters"][entry] for name, entry in only.items()}
        if not isinstance(content.get("filters"), dict) or not isinstance(content.get("standards") or {}, dict):
            raise SideError(f"{path}: give a 'filters:' section, with a path, magsys and magzero for each band.")
        for kind, curves in (("standards", self._standards), ("filters", self._curves)):
            for name, entry in (content.get(kind) or {}).items():
                where = f"{path}: {kind}.{name}"
                if not isinstance(entry, dict) or "path" not in entry:
                    raise SideError(f"{where} has no path. Add one.")
                file = Path(str(content.get(f"{kind}_root", ""))) / str(entry["path"])
                unit = choice(f"{where}.lam_unit", str(entry.get("lam_unit", "AA")).lower(), _ANGSTROMS)
                curves[str(name)] = _read_curve(path.parent / os.path.expandvars(file.expanduser()), _ANGSTROMS[unit])
                if kind == "filters":
                    self._add_filter(where, str(name), entry)

    def _add_filter(self, where: str, name: str, entry: Mapping[str, Any]) -> None:
        """Newer files of bayesn's add `magupdate` and `magcal` to the standard's magnitude."""
        if unknown := sorted(map(str, entry.keys() - _FILTER_KEYS)):
            self.warnings.append(f"{where}: {', '.join(unknown)} is not understood, and is not applied.")
        system, magnitude = entry.get("magsys"), entry.get("magzero")
        system = system if not isinstance(system, str) or system in self._standards else system.lower()
        added = sum(number(f"{where}.{key}", entry.get(key, 0)) for key in ("magupdate", "magcal"))
        self._set_zero_point(where, name, [system, magnitude + added if is_number(magnitude) else magnitude])  # type: ignore[operator]
        self.packaged.discard(name)
        self.variants.pop(name, None)
        self.shift_errors[name] = number(f"{where}.wave_sigma", entry.get("wave_sigma", 0), 0, 500)


def _read_curve(path: Path, angstroms: float) -> np.ndarray:
    """Wavelength in Å and value, as two rows."""
    if path.suffix.lower() == ".fits":
        from side.survey.readers.snana_fits import read_fits_table

        table = read_fits_table(path)[0]
        if not {"WAVELENGTH", "FLUX"} <= table.keys():
            raise SideError(f"{path}: a standard in FITS needs the columns WAVELENGTH and FLUX.")
        rows = np.column_stack([table["WAVELENGTH"], table["FLUX"]]).astype(float)
    else:
        lines = [(f"{path}, line {n}", cells) for n, cells in data_lines(path)]
        if lines and lines[0][1][0][:1].isalpha():
            del lines[0]  # column names
        rows = np.array([[parse_number(c, at, "each column") for c in [*cells, ""][:2]] for at, cells in lines])
    if len(rows) < 2 or not np.isfinite(rows).all() or rows[:, 1].max() <= 0 or np.ptp(rows[:, 0]) == 0:
        raise SideError(f"{path}: give two or more rows of wavelength and value, with some value above zero.")
    rows = rows[np.argsort(rows[:, 0], kind="stable")] * [angstroms, 1]
    if rows[-1, 0] < 1200:
        raise SideError(f"{path} ends at {rows[-1, 0]:g} Å. If it is in other units, set lam_unit to nm or micron.")
    return rows.T
