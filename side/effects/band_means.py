"""What a change of the rest-frame SED does to each point, to first order: its mean over the band's photons."""

from collections.abc import Callable, Hashable
from functools import lru_cache

import numpy as np

from side import assets
from side.survey import Survey
from side.survey.bands import Band

Change = Callable[..., np.ndarray]
"""Gives some changes in mag, shape (wavelengths, changes), from rest wavelengths in Å and any further arguments."""

_PEAK = 19
"""The template's row at the peak."""


@lru_cache(maxsize=2**15)
def _mean(change: Change, arguments: tuple[Hashable, ...], band: Band, z: float) -> np.ndarray:
    hsiao = assets.arrays("hsiao")
    wavelength = hsiao["wave"]
    photons = hsiao["flux"][_PEAK] * band.at(wavelength * (1 + z)) * wavelength
    if not photons.sum() > 0:  # the band lies beyond even the template
        return change(np.array([band.centre / (1 + z)]), *arguments)[0]
    return photons @ change(wavelength, *arguments) / photons.sum()


def band_means(survey: Survey, points: np.ndarray, change: Change, *arguments: Hashable) -> np.ndarray:
    """The changes of the marked points' magnitudes, with the template at its peak. Shape (points, changes)."""
    bands, z = survey.points("band"), survey.each("z")[survey.owner]
    found = np.zeros((len(bands), change(np.ones(1), *arguments).shape[1]))
    for name, band in survey.bands.items():
        if len(own := np.flatnonzero(points & (bands == name))):
            redshifts, which = np.unique(z[own], return_inverse=True)
            found[own] = np.array([_mean(change, arguments, band, each) for each in redshifts.tolist()])[which]
    return found
