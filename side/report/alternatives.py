"""The figure and the table of how a result moves under alternative analyses."""

from matplotlib.figure import Figure

from side.cosmology.shifts import Alternatives
from side.report.style import COLOURS, label, literal, panels
from side.report.tables import text_table

_ROW_HEIGHT = 0.24
"""Inches."""


def alternatives_plot(found: Alternatives) -> Figure:
    """A row for each alternative and a panel for each global. Grey is the run's own 1 σ, and bars are chance's."""
    labels = list(found.shifts)
    figure, (axes,) = panels(1, len(found.baseline), 2.0, 1.2 + _ROW_HEIGHT * len(labels), sharey=True)
    figure.set_figwidth(figure.get_figwidth() + 2.0)  # for the labels
    for axis, (name, (mean, width)) in zip(axes, found.baseline.items(), strict=True):
        axis.axvspan(mean - width, mean + width, color="0.9", linewidth=0)
        axis.axvline(mean, color="k", linewidth=0.8)
        for row, own in enumerate(found.shifts.values()):
            if name in own:
                axis.errorbar(own[name].value, row, xerr=own[name].chance, fmt="o", markersize=3.5, color=COLOURS[0])
        axis.set_xlabel(label(name))
        axis.locator_params(axis="x", nbins=4)
    axes[0].set(yticks=range(len(labels)), yticklabels=map(literal, labels), ylim=(len(labels) - 0.4, -0.6))
    figure.suptitle("Grey: the run's 1 σ. Bars: the shift that chance alone would give.", fontsize=9)
    return figure


def alternatives_table(found: Alternatives) -> str:
    """Each shift, with chance's in brackets."""
    rows = [["the run", *(f"{mean:.3f} ± {width:.3f}" for mean, width in found.baseline.values())]]
    for name, own in found.shifts.items():
        rows.append([name, *(f"{own[k].shift:+.3f} ({own[k].chance:.3f})" if k in own else "" for k in found.baseline)])
    return text_table(["shift (by chance)", *found.baseline], rows)
