"""Figures of validation (the paper's A1 and A2)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from side.checks.coverage import LEVELS
from side.checks.validation import Region
from side.priors.parameters import ALL_LOCALS
from side.report.style import COLOURS, label, panels
from side.report.tables import PULL_BLOCKS


def pp_plot(coverage: Mapping[str, Any]) -> Figure:
    """P-P curves above, and their distance from the diagonal below: of the globals, of the locals, and by TARP."""
    figure, axes = panels(2, 3, 3.6, 2.7, sharex=True, sharey="row", height_ratios=(2, 1))
    groups = {name: found for name, found in coverage.items() if name not in ALL_LOCALS}
    columns = {
        "globals": groups,
        "locals": {name: found for name, found in coverage.items() if name in ALL_LOCALS},
        "TARP, globals and locals (dashed)": {name: found["tarp"] for name, found in coverage.items()},
    }
    for (top, bottom), (title, curves) in zip(axes.T, columns.items(), strict=True):
        band = max((found["band"] for found in curves.values()), default=0)
        top.fill_between(LEVELS, LEVELS - band, LEVELS + band, color="0.85", linewidth=0)
        bottom.axhspan(-band, band, color="0.85", linewidth=0)
        for name, found in curves.items():
            position = ALL_LOCALS.index(name) if name in ALL_LOCALS else list(groups).index(name)
            style = {
                "color": COLOURS[position % len(COLOURS)],
                "linewidth": 1.1,
                "linestyle": "--" if name in ALL_LOCALS else "-" if position < len(COLOURS) else ":",
            }
            top.plot(
                LEVELS, found["curve"], label=f"{label(name, False)}: {found.get('information', 0):.1f} nats", **style
            )
            bottom.plot(LEVELS, found["curve"] - LEVELS, **style)
        if not title.startswith("TARP"):
            top.legend(frameon=False, fontsize=8 if len(curves) < 9 else 6.5, loc="upper left")
        top.set(xlim=(0, 1), ylim=(0, 1))
        top.set_title(title, fontsize=10)
        bottom.set_xlabel("credibility")
    axes[0, 0].set_ylabel("coverage")
    axes[1, 0].set_ylabel("difference")
    return figure


def pull_plot(validation: Mapping[str, Any]) -> Figure:
    """Each parameter's mean pull and scatter, and the distribution function of its ranks less the uniform one."""
    names = list(dict.fromkeys(name for key in PULL_BLOCKS for name in validation.get(key, {})))
    figure, ((means, scatters, ranks),) = panels(1, 3, 3.6, max(3.0, 0.28 * len(names)))
    for key, where in PULL_BLOCKS.items():
        near = key.endswith("near")
        for name, found in validation.get(key, {}).items():
            row, colour = names.index(name) + 0.3 * near - 0.15, COLOURS[near]
            style = {"fmt": "x" if found["faults"] else "o", "color": colour, "markersize": 8 if found["faults"] else 4}
            means.errorbar(found["mean"], row, xerr=found["error"], label=where * (name == names[0]), **style)
            scatters.errorbar(found["std"], row, xerr=found["std_error"], **style)
            if not near:
                levels = np.linspace(0, 1, len(found["ranks"]) + 1)
                curve = np.cumsum([0, *found["ranks"]]) / found["cases"] - levels
                ranks.plot(levels, curve, "--" if name in ALL_LOCALS else "-", linewidth=1, label=label(name, False))
    band = max(found["band"] for found in validation["coverage"].values())
    ranks.axhspan(-band, band, color="0.88", linewidth=0, zorder=0)
    ranks.set(xlim=(0, 1), xlabel="rank of the truth", ylabel="excess below that rank")
    ranks.legend(frameon=False, fontsize=7, ncols=3)
    for axis, exact, title in ((means, 0, "mean pull"), (scatters, 1, "scatter of the pulls")):
        axis.axvline(exact, color="k", linewidth=0.8)
        axis.set(xlabel=title, ylim=(len(names) - 0.5, -0.5))
        axis.set_yticks(range(len(names)), [label(name, False) for name in names])
    figure.legend(*means.get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False, fontsize=9)
    return figure


def calibration_plot(regions: Mapping[str, Region]) -> Figure:
    """Required credibility above, and the observed data's calibrated regions below."""
    figure, axes = panels(2, len(regions), 2.9, 2.7, sharex="col")
    for (top, bottom), (name, region) in zip(axes.T, regions.items(), strict=True):
        x, *y = (label(part) for part in name.split(","))
        bottom.set_xlabel(x)
        if y:
            level = region.levels[0]
            norm = TwoSlopeNorm(level, level - 0.2, level + 0.2)
            image = top.pcolormesh(*region.axes, region.required[0].T, cmap="RdBu_r", norm=norm, rasterized=True)
            figure.colorbar(image, ax=top, label="required for 1 σ")
            for required in region.required:
                if ((margin := required - region.credibility) >= 0).any():
                    bottom.contourf(*region.axes, margin.T, [0, np.inf], colors=COLOURS[0], alpha=0.3)
            bottom.contour(
                *region.axes, region.credibility.T, region.levels, colors="k", linewidths=0.8, linestyles="--"
            )
            top.set_ylabel(y[0])
            bottom.set_ylabel(y[0])
            continue
        bottom.plot(region.axes[0], region.credibility, color="k", linewidth=1, label="observed data")
        for level, required in zip(region.levels, region.required, strict=True):
            top.plot(region.axes[0], required, color=COLOURS[0])
            for axis in (top, bottom):
                axis.axhline(level, color="k", linewidth=0.8, linestyle="--")
            bottom.fill_between(
                region.axes[0], 0, 1.02, where=region.credibility <= required, color=COLOURS[0], alpha=0.3, linewidth=0
            )
        top.set(ylim=(0.4, 1.02), ylabel="required credibility")
        bottom.set(ylim=(0, 1.02), ylabel="credibility of the data")
    figure.suptitle("Blue: calibrated 1 and 2 σ. Dashed: nominal.", fontsize=10)
    return figure


def reliability_plot(found: dict[str, dict[str, Any]]) -> Figure:
    """The true share of normal Ia against p_ia, for each set of simulations that `reliability` has binned."""
    figure, ((axis,),) = panels(1, 1, 4.6, 4.2)
    axis.plot([0, 1], [0, 1], color="0.6", linewidth=0.9)
    for colour, (name, own) in zip(COLOURS, found.items(), strict=False):
        x, y, ends = (np.array([each[key] for each in own["bins"]]) for key in ("p_ia", "normal", "range"))
        text = f"{name}: {100 * own['wrong']:.2f} % wrong"
        axis.errorbar(x, y, np.abs(ends.T - y), fmt="o", markersize=4, elinewidth=0.9, color=colour, label=text)
    axis.set(xlabel="p_ia", ylabel="share that are normal Ia")
    axis.legend(frameon=False, fontsize=9, loc="lower right")
    return figure
