"""What a shift of a filter's curve does to each point, to first order.

The band keeps its standard star's magnitude, so the change is that of the SN's flux less that of the star's. It follows
the SN's spectral features, and so depends on the phase and the redshift. The spectra are the model's mean.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from side import assets
from side.survey import Survey
from side.survey.bands import SHIFT_STEP, Band
from side.survey.lightcurve import FLUX_PER_MAG

_DAYS = np.arange(-19.0, 86.0)
"""The phases of the template's spectra."""


def _by_day(band: Band, observed: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Magnitudes for a shift of 1 Å to the red, for each of some spectra at these observer-frame Å."""
    seen = slice(*np.searchsorted(observed, band.wavelength[[0, -1]] + [-SHIFT_STEP, SHIFT_STEP]))
    redder, bluer = (
        spectra[:, seen] @ (band.at(observed[seen] - step) * observed[seen]) for step in (SHIFT_STEP, -SHIFT_STEP)
    )
    lit = (redder > 0) & (bluer > 0)
    rate = np.log(np.divide(redder, bluer, out=np.ones(len(lit)), where=lit)) / (2 * SHIFT_STEP)
    return (band.reference_slope - rate) / FLUX_PER_MAG * lit


def magnitudes_per_angstrom(
    survey: Survey, bands: set[str], mean_sed: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
) -> np.ndarray:
    """How much fainter each point gets if its filter lies 1 Å further to the red. It is 0 outside these bands.

    Args:
        mean_sed: As in `Knots`. Without it, the spectra are the bare template's.
    """
    found, hsiao = np.zeros(len(survey.owner)), assets.arrays("hsiao")
    if not bands:
        return found
    rest = hsiao["wave"].astype(float)
    spectra = hsiao["flux"] * (1.0 if mean_sed is None else np.exp(-FLUX_PER_MAG * mean_sed(_DAYS, rest)))
    daily = cache(lambda band, z: _by_day(band, rest * (1 + z), spectra))
    for curve, rows in zip(survey.curves, survey.slices, strict=True):
        for name in bands.intersection(curve.band.tolist()):
            own = curve.band == name
            found[rows][own] = np.interp(curve.phase[own], _DAYS, daily(survey.band_of(curve, name), curve.z))
    return found
