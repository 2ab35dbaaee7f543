"""Reads the spectral time series of other transients, and puts them on one grid at one brightness."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline

from side.effects.templates import CORE_COLLAPSE, DATASET, Template
from side.errors import SideError
from side.simulator.propagation import response
from side.survey.bands import BandLibrary
from side.survey.download import fetch, registry
from side.survey.lightcurve import ZERO_POINT
from side.survey.readers.text import data_lines, parse_number, read_lines

PHASES = np.arange(-60.0, 121.0, 1.5)
"""Rest-frame days from B-band maximum."""
_EDGES = np.arange(1000.0, 25001.0, 20.0)
WAVELENGTHS = (_EDGES[1:] + _EDGES[:-1]) / 2
PEAK = -19.3
"""The peak absolute magnitude that every template is scaled to, in its own band. It is about a normal Ia's."""
_RISE, _DECLINE = 3.0, 0.01
"""Before its first spectrum a template rises from nothing in so many days. After its last it fades, in mag a day."""
_INFRARED = -3.0
"""Beyond its wavelengths, F_λ falls as this power: a black body's slope near 1.5 µm at 6,000 K."""


def spectra_of(template: Template) -> np.ndarray:
    """A template's Φ dλ, shape (`PHASES`, `WAVELENGTHS`), in the units of `side.simulator.propagation.response`."""
    if template.path in CORE_COLLAPSE:
        path = fetch(DATASET, [file for file in registry(DATASET) if f"_SN{template.path}_" in file.path])[0]
    else:
        path = Path(template.path).expanduser()
    return _regridded(path, path.is_file() and path.stat().st_mtime_ns, template.band)


def read_spectra(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Days, Å and F_λ of shape (days, Å), from a file of those three columns in any order of rows."""
    try:
        with warnings.catch_warnings(action="ignore"):  # a file with no rows gets its own error below
            rows = np.loadtxt(read_lines(path), ndmin=2)
    except ValueError:
        rows = np.full(1, np.nan)
    if rows.shape[1:] != (3,) or not np.isfinite(rows).all():
        for line, words in data_lines(path):
            if len([parse_number(word, f"{path}, line {line}", "each value") for word in words]) != 3:
                raise SideError(f"{path}, line {line}: give a phase, a wavelength in Å and a flux.")
        raise SideError(f"{path} holds no spectra. Give rows of a phase, a wavelength in Å and a flux.")
    (days, day), (wavelengths, place) = (np.unique(column, return_inverse=True) for column in rows.T[:2])
    whole = len(days) * len(wavelengths) == len(rows) == len(np.unique(day * len(wavelengths) + place))
    if not whole or min(len(days), len(wavelengths)) < 2:
        raise SideError(f"{path} must give each of two or more phases once at the same wavelengths. Is it whole?")
    if wavelengths[0] > 4000 or wavelengths[-1] < 5000 or rows[:, 2].max() <= 0:
        raise SideError(f"{path} must have some flux, and cover the B band. Are its wavelengths in Å?")
    flux = np.empty((len(days), len(wavelengths)))
    flux[day, place] = rows[:, 2].clip(0)
    return days, wavelengths, flux


@cache
def _regridded(path: Path, changed: int, band: str) -> np.ndarray:
    days, wavelengths, flux = read_spectra(path)
    below = cumulative_trapezoid(flux, wavelengths, initial=0)
    binned = np.diff([np.interp(_EDGES, wavelengths, row) for row in below])
    last = np.flatnonzero(wavelengths[-1] >= _EDGES[1:])[-1]
    level = binned[:, last - 24 : last + 1].mean(1, keepdims=True)
    binned[:, last + 1 :] = level * (WAVELENGTHS[last + 1 :] / WAVELENGTHS[last - 12]) ** _INFRARED

    def light_curve(name: str) -> np.ndarray:
        seen, weight = response(WAVELENGTHS, BandLibrary().band(name), 0.0, 0.0)
        return binned[:, seen] @ weight

    if not (blue := light_curve("B")).max() > 0:
        raise SideError(f"{path} has no flux in the B band, which sets its brightness.")
    at = PHASES + days[blue.argmax()]
    spectra = make_interp_spline(days, binned, k=1)(at.clip(days[0], days[-1]))
    fading = ((at - days[0]) / _RISE + 1).clip(0, 1) * 10 ** (-0.4 * _DECLINE * (at - days[-1]).clip(0))
    return (spectra * fading[:, None] * 10 ** (0.4 * (ZERO_POINT - PEAK)) / light_curve(band).max()).astype(np.float32)
