"""The learned change to the mean SED."""

import numpy as np
from matplotlib.figure import Figure

from side.priors.effect import Knots
from side.report.style import COLOURS, panels
from side.simulator.source import spline_basis

_COLUMNS = 3


def sed_change(knots: Knots, draws: np.ndarray, prior: float | None, name: str = "W0") -> Figure:
    """The change against wavelength, with one panel for each phase.

    Args:
        draws: Equally weighted draws at the knots, shape (draws, phases, wavelengths), mag. One draw gets no band.
        prior: The deviation of each knot's prior.
    """
    rows = -(-len(knots.phases) // _COLUMNS)
    figure, axes = panels(rows, _COLUMNS, 3.0, 2.3, sharex=True, sharey=True)
    grid = np.geomspace(knots.wavelengths[0], knots.wavelengths[-1], 200)
    basis = spline_basis(knots.wavelengths)(grid)
    for axis, phase, own in zip(axes.flat, knots.phases, draws.transpose(1, 0, 2), strict=False):
        low, middle, high = np.quantile(own @ basis.T, [0.16, 0.5, 0.84], axis=0)
        if prior is not None:
            axis.axhspan(-prior, prior, color="0.92", linewidth=0, label="a knot's prior")
        axis.axhline(0, color="0.4", linewidth=0.7)
        if len(draws) > 1:
            axis.fill_between(grid, low, high, color=COLOURS[0], alpha=0.3, linewidth=0, label="central 68 %")
        axis.plot(grid, middle, color=COLOURS[0], linewidth=1.2)
        axis.plot(knots.wavelengths, np.median(own, 0), "o", color=COLOURS[0], markersize=3, label="knots")
        axis.set_title(f"{phase:+g} d", fontsize=10)
    for axis in axes.flat[len(knots.phases) :]:
        axis.set_visible(False)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("rest wavelength [Å]", fontsize=10)
    figure.supylabel(f"change of {name} [mag], positive is fainter", fontsize=10)
    return figure
