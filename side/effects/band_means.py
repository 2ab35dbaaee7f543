"""What a change of the rest-frame SED does to each point, to first order: its mean over the band's photons."""

from collections.abc import Callable
from typing import Any

import numpy as np

from side import assets
from side.survey import Survey

Change = Callable[..., np.ndarray]
"""Gives some changes in mag, shape (wavelengths, changes), from rest wavelengths in Å and any further arguments."""

_PEAK = 19
"""The template's row at the peak."""
_REDSHIFTS_AT_ONCE = 256


def band_means(survey: Survey, points: np.ndarray, change: Change, *arguments: Any) -> np.ndarray:
    """The changes of the marked points' magnitudes, with the template at its peak. Shape (points, changes)."""
    (names, numbers), z, hsiao = survey.band_numbers, survey.each("z")[survey.owner], assets.arrays("hsiao")
    wavelength, changes = hsiao["wave"], change(hsiao["wave"], *arguments)
    found, photons = np.zeros((len(z), changes.shape[1])), hsiao["flux"][_PEAK] * wavelength
    for number, band in enumerate(survey.bands[name] for name in names):
        redshifts, which = np.unique(z[own := np.flatnonzero(points & (numbers == number))], return_inverse=True)
        means = change(band.centre / (1 + redshifts), *arguments)  # for a band that lies beyond even the template
        for start in range(0, len(redshifts), _REDSHIFTS_AT_ONCE):
            dilation = 1 + redshifts[part := slice(start, start + _REDSHIFTS_AT_ONCE), None]
            seen = slice(*np.searchsorted(wavelength, band.wavelength[[0, -1]] / dilation[[-1, 0], 0] + [0, 1]))
            weights = photons[seen] * band.at(wavelength[seen] * dilation)
            total = weights.sum(1, keepdims=True)
            np.divide(weights @ changes[seen], total, out=means[part], where=total > 0)
        found[own] = means[which]
    return found
