"""Filters and their zero points.

A band counts photons against a standard star that has magnitude m0 in it (eq. 8):

    FLUXCAL = 10^(0.4 (27.5 - m0)) ∫ F T λ dλ / ∫ F_standard T λ dλ
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from side import assets
from side.errors import SideError, choice, is_number, suggest
from side.survey.lightcurve import SPEED_OF_LIGHT, ZERO_POINT
from side.survey.readers.text import data_lines, parse_number, read_yaml

_CSP = {name: f"{name}_CSP" for name in "ugriB"} | {"Y": "Y_RC", "J": "J_RC1", "H": "H_RC"}
_CSP_SNANA = {"n": "V_CSP", "m": "V_CSP_3014", "o": "V_CSP_3009", "j": "J_RC2", "y": "Y_WIRC"}
_CSP_SNOOPY = {"V": "V_CSP", "V0": "V_CSP_3014", "V1": "V_CSP_3009", "Jrc2": "J_RC2"} | {
    f"{name}dw": f"{name}_WIRC" for name in "YJH"
}
BAND_MAPS = {
    "csp": _CSP | _CSP_SNANA | _CSP_SNOOPY,
    "foundation": {name: f"{name}_PS1" for name in "griz"},
    "ps1": {name: f"{name}_PS1" for name in "grizy"},
    "des": {name: f"{name}_DES" for name in "ugrizy"} | {"Y": "y_DES"},
    "lsst": {name: f"{name}_LSST" for name in "ugrizy"} | {"Y": "y_LSST"},
    "none": {},
}
"""A survey's own band names, and the filters that they mean."""

MAP_OF_SURVEY = {"CSP": "csp", "FOUNDATION": "foundation", "PS1MD": "ps1", "PS1": "ps1", "DES": "des", "LSST": "lsst"}
"""The map that a file's SURVEY key selects."""

ZERO_POINT_SYSTEMS = {
    "bayesn": {},
    "paper": dict.fromkeys(("B_CSP", "V_CSP", "V_CSP_3009", "V_CSP_3014"), ("vega", 0.0))
    | dict.fromkeys(("u_CSP", "g_CSP", "r_CSP", "i_CSP"), ("ab", 0.0)),
}
"""Departures from bayesn 0.4.0, which ties CSP's optical bands to BD+17."""
ZERO_POINT_SYSTEMS["bd17"] = ZERO_POINT_SYSTEMS["bayesn"]

_ANGSTROMS = {"aa": 1.0, "nm": 10.0, "micron": 1e4}


@dataclass(frozen=True, eq=False)
class Band:
    """A filter, linear between its rows and zero outside them.

    Attributes:
        wavelength: Observer-frame Å, increasing.
        reference: ∫ F T λ dλ of a source with FLUXCAL = 1, for F in erg/s/cm²/Å.
    """

    name: str
    wavelength: np.ndarray
    transmission: np.ndarray
    reference: float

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

    def at(self, wavelength: np.ndarray) -> np.ndarray:
        return np.interp(wavelength, self.wavelength, self.transmission, left=0, right=0)


class BandLibrary:
    """The packaged filters, with a user's own on top.

    Args:
        zero_points: The name of a system, or band: [standard, magnitude] for each band to change.
        filters: A file in bayesn's filter YAML format.
    """

    def __init__(self, zero_points: str | Mapping[str, Sequence[Any]] = "bayesn", filters: str | None = None) -> None:
        self._curves = dict(assets.arrays("filters"))
        self._standards = dict(assets.arrays("standards"))
        self._zero_points = json.loads((assets.FOLDER / "zero_points.json").read_text())
        if not isinstance(zero_points, Mapping):
            self._zero_points |= ZERO_POINT_SYSTEMS[choice("survey.zero_points", zero_points, ZERO_POINT_SYSTEMS)]
        if filters is not None:
            self._add_file(Path(filters).expanduser())
        for name, entry in zero_points.items() if isinstance(zero_points, Mapping) else ():
            if name not in self._curves:
                raise SideError(f"survey.zero_points: unknown band {name}. {suggest(name, self._curves)}")
            self._set_zero_point(f"survey.zero_points.{name}", name, entry)

    @property
    def names(self) -> list[str]:
        return list(self._curves)

    def band(self, name: str) -> Band:
        if name not in self._curves:
            raise SideError(f"Unknown band {name}. {suggest(name, self._curves)}")
        wavelength, transmission = self._curves[name]
        standard, magnitude = self._zero_points[name]
        grid = np.linspace(wavelength[0], wavelength[-1], 20_000)
        if standard == "ab":
            spectrum = 10 ** (-0.4 * 48.6) * SPEED_OF_LIGHT * 1e13 / grid**2
        else:
            known, values = self._standards[standard]
            low, high = Band(name, wavelength, transmission, 1.0).edges
            if low < known[0] or high > known[-1]:
                raise SideError(f"The standard {standard} does not cover band {name}. Give the band another one.")
            spectrum = np.interp(grid, known, values)
        photons = np.trapezoid(spectrum * np.interp(grid, wavelength, transmission) * grid, grid)
        return Band(name, wavelength, transmission, float(photons * 10 ** (0.4 * (magnitude - ZERO_POINT))))

    def _set_zero_point(self, where: str, name: str, entry: Any) -> None:
        standards = ["ab", *self._standards]
        if not (isinstance(entry, Sequence) and len(entry) == 2 and entry[0] in standards and is_number(entry[1])):
            raise SideError(f"{where} needs a magsys ({', '.join(standards)}) and a number for magzero, not {entry}.")
        self._zero_points[name] = entry

    def _add_file(self, path: Path) -> None:
        content = read_yaml(path)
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
                    self._set_zero_point(where, str(name), [entry.get("magsys"), entry.get("magzero")])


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
