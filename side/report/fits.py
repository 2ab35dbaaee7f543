"""Figures of fitted light curves: one SN with its model, and a whole survey's residuals."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from side.report.style import COLOURS, literal, panels
from side.survey import LightCurve
from side.survey.lightcurve import FLUX_PER_MAG

_BINS = 14
_MOST_DOTS = 4000
_WELL_MEASURED = 5.0
"""A point is drawn as a dot if the model's flux is this many times its error. All points count in the means."""
_LEAST_ERROR = 0.03
"""No point counts in a mean as if it were better than this, mag, so that a few bright SNe cannot decide it."""
_AXES = {"phase": "rest-frame days from the peak", "wavelength": "rest wavelength [Å]", "z": "redshift"}
_MODELS = {"model": "from each SN's own fit", "model_mean_sed": r"from the mean SED ($\epsilon$ = 0)"}


class Smooth(NamedTuple):
    """A model light curve in one band: its dates, its FLUXCAL, and the deviation of that."""

    mjd: np.ndarray
    flux: np.ndarray
    error: np.ndarray


def light_curve_fit(
    curve: LightCurve, smooth: Mapping[str, Smooth], model: np.ndarray, colours: Mapping[str, str], title: str
) -> Figure:
    """An SN's points on its model, whose 1 σ is shaded, above their residuals. `model` is its flux at each point."""
    figure, axes = panels(2, 1, 8.0, 2.5, sharex=True, height_ratios=(3, 1))
    (top, bottom), style = axes[:, 0], {"fmt": "o", "markersize": 3, "elinewidth": 0.8}
    for name in (name for name in colours if name in smooth):
        own, colour, (mjd, flux, error) = curve.band == name, colours[name], smooth[name]
        top.plot(mjd, flux, color=colour, linewidth=1)
        top.fill_between(mjd, flux - error, flux + error, color=colour, alpha=0.2, linewidth=0)
        top.errorbar(curve.mjd[own], curve.flux[own], curve.flux_err[own], color=colour, label=literal(name), **style)
        bottom.plot(curve.mjd[own], ((curve.flux - model) / curve.flux_err)[own], "o", markersize=3, color=colour)
    bottom.axhspan(-1, 1, color="0.92", zorder=0)
    bottom.axhline(0, color="0.3", linewidth=0.8, zorder=1)
    reach = max(3.0, *np.abs(bottom.get_ylim()))
    bottom.set(xlabel="MJD", ylabel=r"residual [$\sigma$]", ylim=(-reach, reach))
    bottom.ticklabel_format(axis="x", useOffset=False)
    top.set_ylabel("FLUXCAL")
    top.set_title(title, fontsize=10)
    top.legend(frameon=False, fontsize=8, ncols=1 + len(smooth) // 17, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def binned_residuals(x: np.ndarray, points: Mapping[str, np.ndarray], model: str) -> np.ndarray:
    """Each bin's median x, its mean residual in mag, and the error of that. Shape (3, bins). Positive is fainter.

    One SN's points are not independent, so the error comes from the scatter between the SNe.
    """
    with np.errstate(all="ignore"):
        residual = (1 - points["flux"] / points[model]) / FLUX_PER_MAG
        weight = 1 / ((points["flux_err"] / points[model] / FLUX_PER_MAG) ** 2 + _LEAST_ERROR**2)
    usable, owner = np.isfinite(residual * weight) & (points[model] > 0), np.unique(points["snid"], False, True)[1]
    edges = np.unique(np.quantile(x[usable], np.linspace(0, 1, _BINS + 1)[1:-1])) if usable.any() else np.empty(0)
    found = []
    for own in (usable & (np.digitize(x, edges) == number) for number in range(len(edges) + 1)):
        if own.any():
            mean, count = np.average(residual[own], weights=weight[own]), len(set(owner[own]))
            by_supernova = np.bincount(owner[own], (weight * (residual - mean))[own]) / weight[own].sum()
            variance = max((by_supernova**2).sum() * count / max(count - 1, 1), 1 / weight[own].sum() * (count < 3))
            found.append((np.median(x[own]), mean, variance**0.5))
    return np.array(found).reshape(-1, 3).T


def residual_trends(points: Mapping[str, np.ndarray]) -> Figure:
    """The residuals in points.csv against phase, rest wavelength and redshift, with a row for each model in it."""
    models = [name for name in _MODELS if name in points]
    figure, axes = panels(len(models), len(_AXES), 3.6, 2.7, sharex="col", sharey="row")
    for row, model in zip(axes, models, strict=True):
        shown = np.flatnonzero(points[model] > _WELL_MEASURED * points["flux_err"])
        shown = shown[:: len(shown) // _MOST_DOTS + 1]
        dots, reach = (1 - points["flux"][shown] / points[model][shown]) / FLUX_PER_MAG, 0.01
        for axis, name in zip(row, _AXES, strict=True):
            x, mean, error = binned_residuals(points[name], points, model)
            style: dict[str, Any] = {"markersize": 1.5, "color": "0.7", "rasterized": True}
            axis.plot(points[name][shown], dots, ".", **style)
            axis.axhline(0, color="k", linewidth=0.8)
            axis.errorbar(x, mean, error, fmt="s", markersize=3.5, color=COLOURS[1], zorder=3)
            reach = max([reach, *(1.2 * np.abs(mean))])
        reach = max(reach, 1.5 * np.quantile(np.abs(dots), 0.8) if len(dots) else 0.3)
        row[0].set(ylim=(reach, -reach), ylabel=f"residual [mag]\n{_MODELS[model]}")
    for axis, text in zip(axes[-1], _AXES.values(), strict=True):
        axis.set_xlabel(text)
    if len(points["z"]) and points["z"].max() > 10 * points["z"].min():
        axis.set_xscale("log")
        axis.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    return figure
