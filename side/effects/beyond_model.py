"""The scatter of SNe Ia at rest wavelengths that the BayeSN model does not cover.

An object whose redshift is inferred keeps all of its bands, since every redshift must be judged on the same points. At
some of those redshifts a band lies beyond the model. The SED there is the template's, with the model's last correction,
and each SN departs from that by the scatter given here.
"""

from functools import lru_cache

import numpy as np

from side import assets
from side.survey import Survey
from side.survey.bands import Band

BEYOND_MODEL = 3
"""Unit normals for each SN: a brightness, a rate of fading, and a colour."""

_GROWTH, _LARGEST = 4.5, 1.5
"""The scatter in mag is this times ln of the ratio of a wavelength to the model's edge, up to this. From an edge at
2800 Å that gives 0.33 mag at 2600 Å and 1 mag at 2250 Å, about as Swift finds (Brown et al. 2010)."""
_FADING_DAYS = 40.0
"""In this many days the fading adds as much again."""
_PIVOT = 0.5
"""The colour's term changes sign where the scatter is this large, mag."""


@lru_cache(maxsize=2**15)
def _scatter(band: Band, z: float, low: float, high: float) -> float:
    """In one band at one redshift, averaged over the photons of the template at its peak. In mag."""
    hsiao = assets.arrays("hsiao")
    wavelength, peak = hsiao["wave"], hsiao["flux"][19]
    photons = peak * band.at(wavelength * (1 + z)) * wavelength
    beyond = np.abs(np.log(wavelength / wavelength.clip(low, high)))
    return float(photons @ (_GROWTH * beyond).clip(max=_LARGEST) / photons.sum()) if photons.sum() > 0 else _LARGEST


def beyond_model_slopes(survey: Survey, wavelengths: tuple[float, float]) -> np.ndarray:
    """The magnitudes that each unit normal adds to each point, shape (points, normals). They are 0 within the model."""
    scatter, z = np.zeros(len(survey.owner)), survey.each("z")
    if survey.photometric.any():
        bands, inferred = survey.points("band"), survey.photometric[survey.owner]
        for name, band in survey.bands.items():
            points = np.flatnonzero(inferred & (bands == name))
            redshifts, which = np.unique(z[survey.owner[points]], return_inverse=True)
            scatter[points] = np.array([_scatter(band, own, *wavelengths) for own in redshifts.tolist()])[which]
    return scatter[:, None] * np.stack(
        [np.ones_like(scatter), survey.points("phase") / _FADING_DAYS, scatter - _PIVOT], -1
    )
