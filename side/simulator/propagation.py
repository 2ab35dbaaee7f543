"""What happens to light on its way: dust, redshift and distance (eq. 5-7)."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from side.simulator.dust import DUST_POWERS, DustLaw, dust_series, fitzpatrick99, milky_way_dimming
from side.survey.bands import Band

__all__ = ["DUST_POWERS", "Laws", "distance_modulus", "dust_series", "response"]


class Laws(NamedTuple):
    """What reddens an SN.

    Attributes:
        colour: The magnitudes that a unit of intrinsic colour adds at each rest wavelength. None if it has none.
    """

    host: DustLaw = fitzpatrick99
    milky_way: DustLaw = fitzpatrick99
    colour: Callable[[np.ndarray], np.ndarray] | None = None


@lru_cache(maxsize=16)
def _flat_cosmology(hubble: float, omega_m: float) -> Any:
    from astropy.cosmology import FlatLambdaCDM

    return FlatLambdaCDM(hubble, omega_m)


def distance_modulus(z: np.ndarray, z_c: np.ndarray, hubble: float = 73.24, omega_m: float = 0.28) -> np.ndarray:
    """μ = 5 log10((1 + z) D_M(z_c) / 10 pc) in flat ΛCDM, with H0 in km/s/Mpc."""
    distance = _flat_cosmology(float(hubble), float(omega_m)).comoving_transverse_distance(z_c).to_value("pc")
    return 5 * np.log10((1 + z) * distance / 10)


def response(
    grid: np.ndarray, band: Band, z: float, mwebv: float, law: DustLaw = fitzpatrick99
) -> tuple[slice, np.ndarray]:
    """The part of a rest-frame grid that a band sees, and the FLUXCAL there for unit Φ dλ at μ = 0.

    F's (1 + z)^-3 cancels against the (1 + z)² within μ and the (1 + z) of dλ_o / dλ.
    """
    seen = slice(*np.searchsorted(grid, band.wavelength[[0, -1]] / (1 + z)))
    observed = grid[seen] * (1 + z)
    return seen, band.at(observed) * milky_way_dimming(observed, mwebv, law) * observed / band.reference
