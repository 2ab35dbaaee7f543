"""Dates of maximum, from sliding the Hsiao template along a light curve.

The estimate is good to a day or two. It only centres the phase cut and the prior of Δt, which is then inferred.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from side import assets
from side.survey.bands import Band
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve

TOLERANCE = 10.0
"""Rest-frame days by which a given peak may differ from the estimate: Δt's prior, and the estimate's own error."""
_STRETCHES = np.array([0.7, 0.85, 1.0, 1.15])
_OFFSETS = np.arange(-60.0, 30.0, 1.0)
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
    day = ((curve.mjd - dates[:, None]) / (1 + curve.z) / _STRETCHES[:, None, None] + 20).clip(0, 104.999)
    flat = day.astype(int) + 106 * which
    model = templates.take(flat) + (day % 1) * (templates.take(flat + 1) - templates.take(flat))
    weight = 1 / (curve.flux_err**2 + (_SCATTER * curve.flux) ** 2)
    member = np.eye(len(names))[which] * weight[:, None]
    amplitude = (((model * curve.flux) @ member) / (model**2 @ member + 1e-300)).clip(0)
    return (5 * np.log1p((curve.flux - amplitude[..., which] * model) ** 2 * weight / 4)).sum(-1).min(0)


def settle_peak(curve: LightCurve, bands: dict[str, Band], always: bool, journal: Journal) -> LightCurve:
    """Keep the given peak, unless it is missing or the photometry clearly prefers a distant one."""
    assert curve.z is not None
    significance = curve.flux / np.hypot(curve.flux_err, 0.2 * curve.flux)
    anchor = curve.mjd[np.argmax(significance * np.minimum(significance, 3) * curve.flux.clip(0))]
    near = curve.take(np.abs(curve.mjd - anchor) < 120 * (1 + curve.z))
    dates = anchor + _OFFSETS * (1 + curve.z)
    misfit = _misfit(near, bands, dates)
    best = round(float(dates[misfit.argmin()]), 2)
    if curve.peak_mjd is None:
        journal.warnings.append(f"{curve.snid} has no peak date. Estimated {best} from its photometry.")
    elif not always:
        reachable = np.abs(dates - curve.peak_mjd) <= TOLERANCE * (1 + curve.z)
        if misfit[reachable].min(initial=np.inf) < misfit.min() + 4:
            return curve
        journal.warnings.append(
            f"{curve.snid}: the peak date {curve.peak_mjd} does not fit its photometry. Estimated {best} instead."
        )
    return replace(curve, peak_mjd=best)
