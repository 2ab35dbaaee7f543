"""Dates of maximum, from sliding the Hsiao template along a light curve.

The estimate is good to a day or two. It only centres the phase cut and the prior of Δt, which is then inferred.
"""

from functools import lru_cache

import numpy as np

from side import assets
from side.survey.bands import Band
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve

TOLERANCE, WITHOUT_RISE = 6.5, 10.0
"""Rest-frame days by which a given peak may differ from the estimate. With the rise seen, that is good to a day, and
this keeps a peak within Δt's prior. From the decline alone it is only good to a few."""
_NEAR, _CLEARLY = 3.0, 12.0
"""A given peak stays unless every date within so many days of it is worse than the best by so much χ²."""
_LAST_RISE = 25.0
"""Rest-frame days after its peak, beyond which a Ia no longer doubles its flux in any band."""
_STRETCHES = np.array([0.7, 0.85, 1.0, 1.15])
_OFFSETS = np.arange(-60.0, 30.0, 0.75)
_FADING = 60.0
"""Days in which an SN fades by a factor e, after the template ends."""
_SCATTER = 0.1
"""How far real SNe stray from the template, as a fraction of the flux."""


@lru_cache(maxsize=4096)
def _template(band: Band, z: float) -> np.ndarray:
    """The template's light curve in a band, each day from -20 to 85, with a maximum of 1."""
    hsiao = assets.arrays("hsiao")
    flux = hsiao["flux"] @ (band.at(hsiao["wave"] * (1 + z)) * hsiao["wave"])
    return np.concatenate([[0], flux / max(flux.max(), 1e-300)])


def _misfit(curve: LightCurve, bands: dict[str, Band], dates: np.ndarray) -> np.ndarray:
    """A robust χ² for each trial date, with the stretch and each band's amplitude at their best."""
    assert curve.z is not None
    names, which = np.unique(curve.band, return_inverse=True)
    templates = np.stack([_template(bands[name], round(curve.z, 2)) for name in names])
    phase = (curve.mjd - dates[:, None]) / (1 + curve.z) / _STRETCHES[:, None, None]
    day = (phase + 20).clip(0, 104.999)
    flat = day.astype(int) + 106 * which
    model = templates.take(flat) + (day % 1) * (templates.take(flat + 1) - templates.take(flat))
    model *= np.exp(-((phase - 85).clip(0) / _FADING))
    weight = 1 / (curve.flux_err**2 + (_SCATTER * curve.flux) ** 2)
    member = np.eye(len(names))[which] * weight[:, None]
    amplitude = (((model * curve.flux) @ member) / (model**2 @ member + 1e-300)).clip(0)
    return (5 * np.log1p((curve.flux - amplitude[..., which] * model) ** 2 * weight / 4)).sum(-1).min(0)


def _brightest_season(curve: LightCurve) -> float:
    """The brightest date in the month with the most detections. No lone spike can choose it."""
    order = np.argsort(curve.mjd)
    mjd, flux, sigmas = curve.mjd[order], curve.flux[order], (curve.flux / curve.flux_err)[order]
    strength = np.concatenate([[0], np.log1p(sigmas.clip(0) ** 2 / 9).cumsum()])
    starts, ends = np.searchsorted(mjd, mjd - 15), np.searchsorted(mjd, mjd + 15, side="right")
    best = np.argmax(strength[ends] - strength[starts])
    month = slice(starts[best], ends[best])
    return float(mjd[month][np.argmax(flux[month] * sigmas[month].clip(0, 3))])


def _still_rising(curve: LightCurve, start: float, brightest: float) -> bool:
    """Whether some band surely doubles its flux between a date and the month of the object's brightest point."""
    for band in np.unique(curve.band):
        own = curve.take((curve.band == band) & (curve.mjd > start) & (curve.mjd < brightest + 15))
        at_most, at_least = own.flux + 3 * own.flux_err, own.flux - 3 * own.flux_err
        if ((own.mjd[:, None] < own.mjd) & (2 * at_most.clip(min=0)[:, None] < at_least)).any():
            return True
    return False


def settle_peak(curve: LightCurve, bands: dict[str, Band], always: bool, journal: Journal) -> float:
    """The given peak, unless it is missing or the photometry clearly prefers a distant one."""
    assert curve.z is not None
    given, dilation = None if always else curve.peak_mjd, 1 + curve.z
    anchor = _brightest_season(curve)
    own = np.empty(0) if given is None else given + np.linspace(-_NEAR, _NEAR, 7) * dilation
    dates = np.concatenate([own, anchor + _OFFSETS * dilation])
    near = (np.abs(curve.mjd[:, None] - [anchor, given or anchor]) < 120 * dilation).any(1)
    misfit = _misfit(curve.take(near), bands, dates)
    best = round(float(dates[misfit.argmin()]), 2)
    if _still_rising(curve, best + _LAST_RISE * dilation, anchor):  # no Ia does so, and the template says nothing
        best = round(anchor, 2)
        if given is not None:
            return given
    if curve.peak_mjd is None:
        journal.warnings.append(f"{curve.snid} has no peak date. Estimated {best} from its photometry.")
    elif given is not None:
        rising = (curve.mjd < best - 2 * dilation) & (curve.mjd > best - 25 * dilation)
        tolerance = TOLERANCE if rising.any() else WITHOUT_RISE
        if abs(best - given) <= tolerance * dilation or misfit[: len(own)].min() < misfit.min() + _CLEARLY:
            return given
        journal.warnings.append(
            f"{curve.snid}: the peak date {given} does not fit its photometry. Estimated {best} instead."
            " survey.peaks=given keeps it."
        )
    return best
