"""What happens to light on its way: dust (Fitzpatrick 1999), redshift and distance (eq. 5-7)."""

from functools import cache

import numpy as np
from extinction import fitzpatrick99

from side.survey.bands import Band
from side.survey.lightcurve import MILKY_WAY_R_V

DUST_POWERS = (-2, -1, 0, 1, 2, 3)
"""F99's spline anchors are polynomials in R_V and 1/R_V, so A_λ/A_V is exactly a series in these powers of R_V."""


def dust_series(wavelength: np.ndarray) -> np.ndarray:
    """Coefficients c of A_λ/A_V = Σ c_p R_V^p at wavelengths in Å. Shape (*wavelength.shape, powers)."""
    r_v = np.geomspace(1, 8, len(DUST_POWERS))
    curves = np.stack([fitzpatrick99(wavelength.ravel(), 1.0, r) for r in r_v])
    return np.linalg.solve(r_v[:, None] ** np.array(DUST_POWERS), curves).T.reshape(*wavelength.shape, -1)


def distance_modulus(z: np.ndarray, z_c: np.ndarray, hubble: float = 73.24, omega_m: float = 0.28) -> np.ndarray:
    """μ = 5 log10((1 + z) D_M(z_c) / 10 pc) in flat ΛCDM, with H0 in km/s/Mpc."""
    from astropy.cosmology import FlatLambdaCDM

    distance = FlatLambdaCDM(hubble, omega_m).comoving_transverse_distance(z_c).to_value("pc")
    return 5 * np.log10((1 + z) * distance / 10)


@cache
def _milky_way_curve() -> tuple[np.ndarray, np.ndarray]:
    wavelength = np.geomspace(1000, 3e5, 20_000)
    return wavelength, fitzpatrick99(wavelength, MILKY_WAY_R_V, MILKY_WAY_R_V)


def milky_way_dimming(observed: np.ndarray, mwebv: float) -> np.ndarray:
    """The share of the light that the Milky Way lets through, at observer-frame Å."""
    return 10 ** (-0.4 * mwebv * np.interp(observed, *_milky_way_curve()))


def response(grid: np.ndarray, band: Band, z: float, mwebv: float) -> tuple[slice, np.ndarray]:
    """The part of a rest-frame grid that a band sees, and the FLUXCAL there for unit Φ dλ at μ = 0.

    F's (1 + z)^-3 cancels against the (1 + z)² within μ and the (1 + z) of dλ_o / dλ.
    """
    seen = slice(*np.searchsorted(grid, band.wavelength[[0, -1]] / (1 + z)))
    observed = grid[seen] * (1 + z)
    return seen, band.at(observed) * milky_way_dimming(observed, mwebv) * observed / band.reference
