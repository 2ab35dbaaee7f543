"""The figures of a cosmological result: the contours of dark energy, and the distances at the nodes."""

import numpy as np
from matplotlib.figure import Figure

from side.cosmology.distances import Distances
from side.inference.posterior import Posterior
from side.report.corner import density, draw_contours
from side.report.style import COLOURS, label, panels

_CONSTANT = {"w": -1.0, "w0": -1.0, "wa": 0.0}


def dark_energy(posterior: Posterior, names: list[str]) -> Figure:
    """The 1 and 2 σ contours of two globals, with dashed lines at a cosmological constant."""
    figure, axes = panels(1, 1, 4.6, 4.0)
    ranges = {}
    for name, line in zip(names, (axes[0, 0].axvline, axes[0, 0].axhline), strict=True):
        low, high = np.sort(
            [*posterior.quantile(name, [1e-3, 1 - 1e-3]), _CONSTANT.get(name, posterior.quantile(name, 0.5))]
        )[[0, -1]]
        ranges[name] = (low - 0.15 * (high - low), high + 0.15 * (high - low))
        if name in _CONSTANT:
            line(_CONSTANT[name], color="k", linewidth=0.8, linestyle="--")
    draw_contours(axes[0, 0], *density(posterior, names, ranges), COLOURS[0], filled=True)
    axes[0, 0].set(xlabel=label(names[0]), ylabel=label(names[1]))
    return figure


def node_residuals(distances: Distances, fiducial: np.ndarray, omega_m: float) -> Figure:
    """The nodes less the fiducial cosmology's distances, and less their own best-measured mean."""
    figure, axes = panels(1, 1, 7.5, 3.2)
    residual, weight = distances.modulus - fiducial, np.linalg.inv(distances.covariance).sum(0)
    residual = residual - weight @ residual / weight.sum()
    axes[0, 0].errorbar(distances.z, residual, distances.shape_errors, fmt="o", markersize=4, color=COLOURS[0])
    axes[0, 0].axhline(0, color="k", linewidth=0.9)
    axes[0, 0].set(
        xlabel="cosmological redshift", ylabel=rf"$\mu$ less flat $\Lambda$CDM, $\Omega_m$ = {omega_m:g} [mag]"
    )
    return figure
