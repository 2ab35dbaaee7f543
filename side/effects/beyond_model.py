"""The scatter of SNe Ia at rest wavelengths that the BayeSN model does not cover.

An object whose redshift is inferred keeps all of its bands, since every redshift must be judged on the same points. At
some of those redshifts a band lies beyond the model. The SED there is the template's, with the model's last correction,
and each SN departs from that by the scatter given here.
"""

import numpy as np

from side.effects.band_means import band_means
from side.survey import Survey

BEYOND_MODEL = 3
"""Unit normals for each SN: a brightness, a rate of fading, and a colour."""

_GROWTH, _LARGEST = 4.5, 1.5
"""The scatter in mag is this times ln of the ratio of a wavelength to the model's edge, up to this. From an edge at
2800 Å that gives 0.33 mag at 2600 Å and 1 mag at 2250 Å, about as Swift finds (Brown et al. 2010)."""
_FADING_DAYS = 40.0
"""In this many days the fading adds as much again."""
_PIVOT = 0.5
"""The colour's term changes sign where the scatter is this large, mag."""


def _scatter(wavelength: np.ndarray, low: float, high: float) -> np.ndarray:
    return (_GROWTH * np.abs(np.log(wavelength / wavelength.clip(low, high)))).clip(max=_LARGEST)[:, None]


def beyond_model_slopes(survey: Survey, wavelengths: tuple[float, float]) -> np.ndarray:
    """The magnitudes that each unit normal adds to each point, shape (points, normals). They are 0 within the model."""
    scatter = band_means(survey, survey.photometric[survey.owner], _scatter, *wavelengths)[:, 0]
    return scatter[:, None] * np.stack(
        [np.ones_like(scatter), survey.points("phase") / _FADING_DAYS, scatter - _PIVOT], -1
    )
