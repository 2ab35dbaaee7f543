"""What a shift of a filter's curve does to each point, to first order.

The band keeps its standard star's magnitude, so the change is that of the SN's flux less that of the star's. It follows
the SN's spectral features, and so depends on the phase and the redshift. The spectra are the template's.
"""

from functools import lru_cache

import numpy as np

from side import assets
from side.survey import Survey
from side.survey.bands import SHIFT_STEP, Band
from side.survey.lightcurve import FLUX_PER_MAG

_FIRST_DAY = -19


@lru_cache(maxsize=2**15)
def _by_day(band: Band, z: float) -> np.ndarray:
    """Magnitudes for a shift of 1 Å to the red, on each of the template's days."""
    hsiao = assets.arrays("hsiao")
    observed = hsiao["wave"].astype(float) * (1 + z)
    seen = slice(*np.searchsorted(observed, band.wavelength[[0, -1]] + [-SHIFT_STEP, SHIFT_STEP]))
    redder, bluer = (
        hsiao["flux"][:, seen] @ (band.at(observed[seen] - step) * observed[seen]) for step in (SHIFT_STEP, -SHIFT_STEP)
    )
    lit = (redder > 0) & (bluer > 0)
    rate = np.log(np.divide(redder, bluer, out=np.ones(len(lit)), where=lit)) / (2 * SHIFT_STEP)
    return (band.reference_slope - rate) / FLUX_PER_MAG * lit


def magnitudes_per_angstrom(survey: Survey, bands: set[str]) -> np.ndarray:
    """How much fainter each point gets if its filter lies 1 Å further to the red. It is 0 outside these bands."""
    found = np.zeros(len(survey.owner))
    for curve, rows in zip(survey.curves, survey.slices, strict=True):
        for name in bands.intersection(curve.band.tolist()):
            daily, own = _by_day(survey.band_of(curve, name), curve.z), curve.band == name
            found[rows][own] = np.interp(curve.phase[own] - _FIRST_DAY, np.arange(len(daily)), daily)
    return found
