"""The inferred redshifts against the hosts', and against any spectra."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import median_abs_deviation

from side.inference.posterior import Posterior
from side.report.style import COLOURS, panels
from side.survey import Survey
from side.survey.hosts import host_moments

_BEYOND = 3.0


def _redshifts(survey: Survey, posterior: Posterior) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """For the likely Ia without spectra: our mean and error, their hosts', and any better redshift with its name."""
    assert posterior.redshifts is not None
    shown = survey.photometric & posterior.normal
    ours = np.stack([posterior.redshifts.mean, posterior.redshifts.std])
    hosts = np.array([host_moments(curve) or (np.nan, np.nan) for curve in survey.curves]).T
    truth = survey.truth or {}
    known, name = (truth["z"], "true") if "z" in truth else (survey.each("z_spec"), "spectroscopic")
    return ours[:, shown], hosts[:, shown], known[shown], name


def agreement(found: np.ndarray, reference: np.ndarray) -> dict[str, float] | None:
    """How some redshifts, with their errors, of shape (2, objects), miss others.

    `bias` and `scatter` are the median and the robust deviation of the misses, over 1 + z.
    """
    z, error = found
    if not (both := np.isfinite(z + reference)).any():
        return None
    miss, pull = ((z - reference) / (1 + reference))[both], ((z - reference) / error.clip(1e-6))[both]
    return {
        "objects": int(both.sum()),
        "bias": float(np.median(miss)),
        "scatter": float(median_abs_deviation(miss, scale="normal")),
        "rms": float(np.sqrt(np.mean(miss**2))),
        "pull_width": float(median_abs_deviation(pull, scale="normal")),
        "beyond_3": float(np.mean(np.abs(pull) > _BEYOND)),
    }


def redshift_summary(survey: Survey, posterior: Posterior) -> dict[str, Any]:
    """The rows of the report's table."""
    ours, hosts, known, name = _redshifts(survey, posterior)
    found = {
        "hosts against side": agreement(hosts, ours[0]),
        f"side against {name}": agreement(ours, known),
        f"hosts against {name}": agreement(hosts, known),
    }
    return {label: row for label, row in found.items() if row is not None}


def redshift_plot(survey: Survey, posterior: Posterior) -> Figure:
    ours, hosts, known, name = _redshifts(survey, posterior)
    figure, (axes,) = panels(1, 1 + bool(np.isfinite(known).any()), 4.4, 3.6)
    style: dict[str, Any] = {"markersize": 2.5, "alpha": 0.6, "rasterized": True}
    axes[0].plot(hosts[0], ours[0], ".", color=COLOURS[0], **style)
    axes[0].axline((0, 0), slope=1, color="k", linewidth=0.8)
    axes[0].set(xlabel="the host's redshift", ylabel="inferred redshift")
    for axis in axes[1:]:
        for z, label, colour in ((hosts[0], "hosts", COLOURS[1]), (ours[0], "inferred", COLOURS[0])):
            axis.plot(known, ((z - known) / (1 + known)).clip(-0.15, 0.15), ".", color=colour, label=label, **style)
        axis.axhline(0, color="k", linewidth=0.8)
        axis.set(xlabel=f"{name} redshift", ylabel=r"$\Delta z \,/\, (1 + z)$")
        axis.legend(frameon=False, markerscale=3, fontsize=9)
    return figure
