"""The globals' posteriors, with prior, truth and truncation box (the paper's figures 5-7)."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.signal import fftconvolve

from side.inference.posterior import Posterior
from side.priors import Population
from side.report.style import COLOURS, label, literal, panels

LEVELS_2D = (0.393, 0.865)
"""The mass within 1 and 2 σ in two dimensions."""


def density(posterior: Posterior, names: list[str], ranges: Mapping[str, Any]) -> tuple[list[np.ndarray], np.ndarray]:
    """Bin centres and a kernel estimate of the density there.

    The kernel has the posterior's own correlation, and is renormalised at the edges, which may be the prior's. A second
    pass takes out most of the broadening (Jones, Linton & Nielsen 1995), so the kernel can be wide and the result
    smooth.
    """
    draws, bins = np.column_stack([posterior.globals[name] for name in names]), 101
    found, edges = np.histogramdd(draws, bins, [ranges[name] for name in names], True, posterior.weights)
    independent = max(posterior.effective_size, 1)  # a sampler that has failed reports none
    found, bandwidth = np.nan_to_num(found), min(0.6, 1.3 * independent ** (-1 / (len(names) + 5)))
    spreads = [np.ptp(posterior.quantile(name, [0.16, 0.84])) / 2 for name in names]  # finite for Cauchy tails too
    widths = np.clip(
        [bandwidth * own / (edge[1] - edge[0]) for own, edge in zip(spreads, edges, strict=True)], 0.5, None
    )
    reach = np.minimum(np.ceil(5 * widths), bins - 1).astype(int)
    steps = (np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach) / widths
    inside = draws.clip(*np.transpose([ranges[name] for name in names]))
    covariance = np.atleast_2d(np.cov(inside.T, aweights=posterior.weights, ddof=0)) + 1e-300 * np.eye(len(names))
    # A curved ridge would be smeared by its whole correlation, so a little of that is left out.
    correlation = 0.97 * covariance / np.outer(*[covariance.diagonal() ** 0.5] * 2) + 0.03 * np.eye(len(names))
    kernel = np.exp(-(steps @ np.linalg.inv(correlation) * steps).sum(-1) / 2)
    within = fftconvolve(np.ones_like(found), kernel, "same")

    def smooth(values: np.ndarray) -> np.ndarray:
        return (fftconvolve(values, kernel, "same") / within).clip(min=1e-9 * values.max() + 1e-300)

    first = smooth(found)
    second = first * smooth(found / first)
    return [(edge[1:] + edge[:-1]) / 2 for edge in edges], second * found.sum() / max(second.sum(), 1e-300)


def draw_contours(axis: Any, centres: list[np.ndarray], height: np.ndarray, colour: str, filled: bool) -> None:
    ordered = np.sort(height, axis=None)[::-1]
    levels = np.unique(ordered[np.searchsorted(ordered.cumsum() / ordered.sum(), LEVELS_2D).clip(max=ordered.size - 1)])
    axis.contour(*centres, height.T, levels, colors=colour, linewidths=1.2)
    for level in levels if filled else ():
        axis.contourf(*centres, height.T, [level, np.inf], colors=colour, alpha=0.2)


def _range(
    name: str, posteriors: list[Posterior], truth: float | None, population: Population | None
) -> tuple[float, float]:
    """Wide enough for every posterior and the truth, and for the box if that is near."""
    ends = []
    for posterior in posteriors:
        first, lower, upper, last = posterior.quantile(name, [5e-4, 0.16, 0.84, 1 - 5e-4])
        ends += [max(first, lower - 3 * (upper - lower)), min(last, upper + 3 * (upper - lower))]  # not Cauchy tails
    ends += [] if truth is None else [truth]
    low, high = float(min(ends)), float(max(ends))
    span = high - low or 1e-6
    if population is None:
        floor = 0.0 if low >= 0 else -np.inf
        return max(low - 0.1 * span, floor), high + 0.1 * span
    box, (least, most) = population.limits(name), population.limits(name, whole=True)
    low, high = min(low, box[0]) if box[0] > low - span else low, max(high, box[1]) if box[1] < high + span else high
    return max(low - 0.05 * span, least), min(high + 0.05 * span, most)


def corner(
    posteriors: Mapping[str, Posterior],
    truth: Mapping[str, float] | None = None,
    population: Population | None = None,
    order: Sequence[str] = (),
) -> Figure:
    """Marginals on the diagonal, and 1 and 2 σ contours below it. The globals in `order` come first."""
    truth = truth or {}
    names = list(dict.fromkeys([*order, *(name for posterior in posteriors.values() for name in posterior.globals)]))
    ranges = {n: _range(n, [p for p in posteriors.values() if n in p.globals], truth.get(n), population) for n in names}
    size = max(min(2.3, 13 / len(names)), 5 / len(names))
    figure, axes = panels(len(names), len(names), size, size * 0.92, sharex="col")
    for (row, column), axis in np.ndenumerate(axes):
        x, y = names[column], names[row]
        if column > row:
            axis.set_visible(False)
            continue
        for colour, (title, posterior) in zip(cycle(COLOURS), posteriors.items(), strict=False):
            if {x, y} <= posterior.globals.keys():
                centres, height = density(posterior, [x] if x == y else [x, y], ranges)
                if x == y:
                    axis.plot(
                        centres[0], height, color=colour, label=literal(title[:70]).replace("_", " _", title[:1] == "_")
                    )
                else:
                    draw_contours(axis, centres, height, colour, filled=len(posteriors) == 1)
        if x == y and population is not None:
            grid = torch.linspace(*ranges[x], 200, dtype=torch.float64)[1:-1]
            axis.plot(grid, population.globals[x].log_prob(grid).exp(), ":", color="0.3", label="prior")
        for name, line, span in [(x, axis.axvline, axis.axvspan)] + [(y, axis.axhline, axis.axhspan)] * (x != y):
            if name in truth:
                line(truth[name], color="k", linewidth=0.9, linestyle="--", label="truth")
            if population is not None:
                (low, high), (start, end) = population.limits(name), ranges[name]
                for cut in [(start, low)] * (low > start) + [(high, end)] * (high < end):
                    span(*cut, color="0.88", linewidth=0, zorder=0, label="outside the truncation box")
        axis.set(xlim=ranges[x], xlabel=label(x) if row == len(names) - 1 else "")
        axis.locator_params(nbins=4)
        axis.tick_params(axis="x", labelrotation=45 * (len(names) > 5))
        if x == y:
            axis.set(yticks=[], ylim=(0, None))
        else:
            axis.set(ylim=ranges[y], ylabel=label(y) if column == 0 else "")
            axis.tick_params(labelleft=column == 0)
    entries = {
        text: handle for axis in axes.diagonal() for handle, text in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="upper right" if len(names) > 2 else "outside upper center",
        frameon=False,
        fontsize=9,
    )
    return figure
