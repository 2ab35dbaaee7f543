"""The SNe against their population: the Hubble diagram, and their dust."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor

from side.inference.hubble import hubble_residuals
from side.inference.posterior import Posterior
from side.priors import Population
from side.report.style import COLOURS, label, literal, panels
from side.seeds import seeded
from side.simulator import SurveySimulator

_WITH_BARS = 1500
"""More SNe than this are drawn as dots."""
_BINS = 10
_PALETTE = [colour for colour in COLOURS if colour not in (COLOURS[1], "#000000")]


def _points(axis: Any, x: np.ndarray, y: np.ndarray, samples: list[str] | None, **errors: np.ndarray) -> None:
    """Coloured by survey. An SN that several saw goes with the first."""
    names = np.array([name.partition("+")[0] for name in samples or [""] * len(x)])
    for number, name in enumerate(dict.fromkeys(names.tolist())):
        own, style = names == name, {"color": _PALETTE[number % len(_PALETTE)], "alpha": 0.6, "label": literal(name)}
        if len(x) <= _WITH_BARS:
            bars = {key: values[own] for key, values in errors.items()}
            axis.errorbar(
                x[own], y[own], **bars, fmt="os^"[number // len(_PALETTE) % 3], markersize=2.5, elinewidth=0.5, **style
            )
        else:
            axis.plot(x[own], y[own], ".", markersize=1, rasterized=True, **style)


def _free(posterior: Posterior, count: int) -> dict[str, Tensor]:
    return {name: torch.from_numpy(draws)[:, None] for name, draws in posterior.sample(count).items()}


def residuals_of(simulator: SurveySimulator, population: Population, posterior: Posterior) -> np.ndarray:
    """Each SN's Hubble residual and its error under a posterior, shape (2, SNe), mag."""
    assert posterior.distances is not None
    parts = (_free(posterior, 256), simulator.fiducial_modulus, posterior.distances)
    return hubble_residuals(simulator.survey, population, *parts)


def hubble_diagram(
    simulator: SurveySimulator, population: Population, posterior: Posterior, expected: np.ndarray | None = None
) -> Figure:
    """The Hubble diagram of all SNe but the calibrators.

    With each SN's `expected` distance under the selection, a third panel has the residuals from those.
    """
    assert posterior.distances is not None
    z, (mu, mu_error) = simulator.survey.each("z_c"), posterior.distances
    in_flow = ~simulator.survey.calibrators
    normal, doubtful = posterior.normal & np.isfinite(mu) & in_flow, ~(posterior.normal & np.isfinite(mu)) & in_flow
    residual, error = residuals_of(simulator, population, posterior)
    shown = {"residual [mag]": residual}
    if expected is not None:
        shown = {"before selection [mag]": residual, "after selection [mag]": mu - expected}
    figure, axes = panels(1 + len(shown), 1, 7.5, 2.4, sharex=True, height_ratios=(3, *[2] * len(shown)))
    top, order = axes[0, 0], np.flatnonzero(in_flow)[np.argsort(z[in_flow])]
    samples = posterior.surveys and np.array(posterior.surveys)[normal].tolist()
    model = mu - residual - 5 * np.log10((1 + simulator.survey.each("z")) / (1 + z))
    _points(top, z[normal], mu[normal], samples, yerr=mu_error[normal])
    top.plot(z[order], model[order], color="k", linewidth=0.9, label="the model's cosmology")
    _doubtful(top, z[doubtful], mu[doubtful], (np.nanmin(model) - 1, np.nanmax(model) + 2))
    top.set(xscale="log", ylabel=r"photometric $\mu$ [mag]")
    top.legend(frameon=False, fontsize=9, ncols=2)

    order = order[normal[order]]
    bins = np.array_split(order, min(_BINS, max(len(order) // 8, 1))) if len(order) else []
    for axis, (name, own) in zip(axes[1:, 0], shown.items(), strict=True):
        _points(axis, z[normal], own[normal], samples, yerr=error[normal])
        _doubtful(axis, z[doubtful], own[doubtful], (-1.0, 1.0))
        axis.axhline(0, color="k", linewidth=0.9)
        axis.set_ylabel(name)
        if bins:
            means = [
                (np.median(z[b]), np.average(own[b], weights=error[b] ** -2), (error[b] ** -2).sum() ** -0.5)
                for b in bins
            ]
            style = {"fmt": "s", "markersize": 4, "color": COLOURS[1], "label": "weighted means", "zorder": 3}
            axis.legend(handles=[axis.errorbar(*zip(*means, strict=True), **style)], frameon=False, fontsize=8)
            axis.set_title(f"rms {np.sqrt(np.mean(own[normal] ** 2)):.3f} mag", fontsize=9, loc="right")
    axis.set_xlabel("cosmological redshift")
    axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    return figure


def _doubtful(axis: Any, x: np.ndarray, y: np.ndarray, ends: tuple[float, float]) -> None:
    """Likely contaminants. One that lies beyond these ends is drawn at them."""
    if len(x):
        axis.plot(x, y.clip(*ends), "x", markersize=4, color="k", markeredgewidth=0.8, label="likely no normal Ia")


def dust_plot(population: Population, posterior: Posterior) -> Figure:
    """Each dust parameter's posterior draws over all SNe, beside draws from the fitted population."""
    names = [name for name in ("A_V", "R_V") if name in posterior.locals]
    figure, (axes,) = panels(1, 2 * len(names) - 1, 3.4, 3.0)
    normal = posterior.normal & np.isfinite([posterior.locals[name].sum(0) for name in names]).all(0)
    count = max(100_000 // population.size, 1)
    with seeded("dust"):
        priors = population.conditionals(_free(posterior, count))
        drawn = {name: priors[name].expand((count, population.size)).sample().numpy().ravel() for name in names}
    for axis, name in zip(axes, names, strict=False):
        own = posterior.locals[name][:, normal]
        ends = np.quantile(drawn[name], [0.001, 0.995])
        edges = np.linspace(min(ends[0], own.mean(0).min()), max(ends[1], own.mean(0).max()), 41)
        axis.hist(own.ravel(), edges, density=True, color=COLOURS[0], alpha=0.4, label="the SNe's posteriors")
        axis.hist(drawn[name], edges, density=True, histtype="step", color=COLOURS[1], label="their population")
        axis.set(xlabel=label(name), yticks=[])
    axes[0].legend(frameon=False, fontsize=9)
    if len(names) == 2:
        a_v, r_v = (posterior.locals[name][:, normal] for name in names)
        samples = posterior.surveys and np.array(posterior.surveys)[normal].tolist()
        axes[2].axhspan(*np.quantile(drawn["R_V"], [0.16, 0.84]), color=COLOURS[1], alpha=0.2, linewidth=0)
        _points(axes[2], a_v.mean(0), r_v.mean(0), samples, xerr=a_v.std(0), yerr=r_v.std(0))
        axes[2].set(xlabel=label("A_V"), ylabel=label("R_V"))
    return figure
