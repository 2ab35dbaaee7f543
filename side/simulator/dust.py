"""Laws of extinction, for the host's dust and the Milky Way's. Each gives A_λ / A_V at wavelengths in Å and one R_V."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import extinction
import numpy as np

from side.errors import SideError, suggest
from side.survey.lightcurve import MILKY_WAY_R_V

DustLaw = Callable[[np.ndarray, float], np.ndarray]
DUST_POWERS = (-2, -1, 0, 1, 2, 3)
"""The simulator takes a law as a series in these powers of R_V. Every packaged law is exactly such a series."""
_SERIES_R_V = np.geomspace(1, 8, len(DUST_POWERS))
_TOLERANCE = 2e-3
"""The most by which the series may miss a user's law between those R_V, for a unit of A_V."""


def fitzpatrick99(wavelength: np.ndarray, r_v: float) -> np.ndarray:
    return extinction.fitzpatrick99(wavelength, 1.0, r_v)


def cardelli89(wavelength: np.ndarray, r_v: float) -> np.ndarray:
    return extinction.ccm89(wavelength, 1.0, r_v)


def odonnell94(wavelength: np.ndarray, r_v: float) -> np.ndarray:
    return extinction.odonnell94(wavelength, 1.0, r_v)


def gordon23(wavelength: np.ndarray, r_v: float) -> np.ndarray:
    """The law is linear in 1 / R_V. It was fitted from R_V = 2.3 to 5.6, and is continued beyond."""
    from astropy import units
    from dust_extinction.parameter_averages import G23

    low, high = (G23(Rv=end)(wavelength * units.angstrom) for end in G23.Rv_range)
    first, last = 1 / np.array(G23.Rv_range)
    return low + (high - low) * (1 / r_v - first) / (last - first)


LAWS: dict[str, DustLaw] = {"F99": fitzpatrick99, "CCM89": cardelli89, "O94": odonnell94, "G23": gordon23}
_OTHER_NAMES = {"OD94": "O94", "ODONNELL": "O94", "ODONNELL94": "O94", "CCM": "CCM89", "GORDON23": "G23"}


def dust_law(key: str, setting: Any) -> DustLaw:
    """A packaged law by name, or a user's own callable once it is checked."""
    if not callable(setting):
        name = str(setting).upper()
        if (law := LAWS.get(_OTHER_NAMES.get(name, name))) is None:
            raise SideError(f"{key}={setting} is not a law of dust. {suggest(setting, LAWS)}")
        return law
    wavelength, between = np.geomspace(2000, 25000, 40), np.array([1.5, 2.0, 3.1, 4.5])
    try:
        wanted = np.stack([setting(wavelength, r_v) for r_v in between], -1)
        miss = np.abs(dust_series(wavelength, setting) @ between ** np.array(DUST_POWERS)[:, None] - wanted).max()
    except Exception as error:  # a user's function may raise anything
        raise SideError(
            f"{key} failed ({type(error).__name__}: {error}). It must take wavelengths in Å and any R_V from 1 to 8,"
            " and give A_λ / A_V at each wavelength."
        ) from None
    if not miss < _TOLERANCE:
        raise SideError(
            f"{key} is not finite, or is not smooth enough in R_V: a series in its powers {DUST_POWERS[0]} to"
            f" {DUST_POWERS[-1]} misses it by {miss:.2g} A_V. Give a smoother law."
        )
    return setting


def dust_series(wavelength: np.ndarray, law: DustLaw = fitzpatrick99) -> np.ndarray:
    """Coefficients c of A_λ/A_V = Σ c_p R_V^p at wavelengths in Å. Shape (*wavelength.shape, powers)."""
    curves = np.stack([law(wavelength.ravel(), r_v) for r_v in _SERIES_R_V.tolist()])
    return np.linalg.solve(_SERIES_R_V[:, None] ** np.array(DUST_POWERS), curves).T.reshape(*wavelength.shape, -1)


@lru_cache(maxsize=8)
def _milky_way_curve(law: DustLaw) -> tuple[np.ndarray, np.ndarray]:
    wavelength = np.geomspace(1000, 3e5, 20_000)
    return wavelength, MILKY_WAY_R_V * law(wavelength, MILKY_WAY_R_V)


def milky_way_dimming(observed: np.ndarray, mwebv: float | np.ndarray, law: DustLaw = fitzpatrick99) -> np.ndarray:
    """The share of the light that the Milky Way lets through, at observer-frame Å."""
    return 10 ** (-0.4 * mwebv * np.interp(observed, *_milky_way_curve(law)))
