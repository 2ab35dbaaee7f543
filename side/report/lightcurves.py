"""Figures of light curves: as observed, and as each parameter changes them (the paper's figures 4 and 8)."""

import numpy as np
import torch
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from side.priors import Population
from side.report.style import COLOURS, band_colours, label, literal, panels
from side.simulator import SurveySimulator
from side.survey import Survey
from side.survey.lightcurve import ZERO_POINT

_PHASES = np.arange(-10.0, 41.0)


def photometry(survey: Survey, start: int, stop: int) -> Figure:
    """The points that were kept, an SN a panel."""
    curves, colours, handles = survey.curves[start:stop], band_colours(survey), {}
    columns = min(len(curves), 4)
    figure, axes = panels(-(-len(curves) // columns), columns, max(3.0, 6 / columns), 2.1 if len(curves) > 4 else 3.2)
    for axis, curve in zip(axes.flat, curves, strict=False):
        sample = f" ({curve.sample or curve.survey})" if survey.samples else ""
        for name in set(curve.band):
            own = curve.take(curve.band == name)
            handles[name] = axis.errorbar(
                own.phase, own.flux, own.flux_err, fmt="o", markersize=2.5, elinewidth=0.7, color=colours[name]
            )
        axis.set_title(literal(f"{curve.snid}{sample}, z = {curve.z:.4f}"), fontsize=9)
        axis.axvline(0, color="0.7", linewidth=0.7)
    for axis in axes.flat[len(curves) :]:
        axis.set_visible(False)
    names = [name for name in colours if name in handles]
    figure.legend(
        [handles[n] for n in names],
        map(literal, names),
        loc="outside upper center",
        ncols=min(2 * columns + 2, 8),
        frameon=False,
        fontsize=8,
    )
    figure.supxlabel("rest-frame days from the peak", fontsize=10)
    figure.supylabel("FLUXCAL", fontsize=10)
    return figure


def _magnitudes(
    simulator: SurveySimulator, population: Population, draws: int
) -> tuple[list[str], dict[str, tuple[np.ndarray, np.ndarray]]]:
    """The bands of the best-observed SN and, for each local varied alone, its values and (draws, bands, phases)."""
    survey = simulator.survey
    s = int(np.argmax([len(set(curve.band)) + len(curve) / 1e6 for curve in survey.curves]))
    grid = survey.on_grid(_PHASES, [s])
    truth = {name: torch.tensor(value) for name, value in (survey.truth or {}).items() if name in population.globals}
    values = population.sample(draws, truth)
    drawn = {name: value[:, [s]] for name, value in values.items() if value.ndim > 1}
    typical = {name: value.median(0).values.expand_as(value) for name, value in drawn.items()}
    typical |= {name: value for name, value in values.items() if value.ndim == 1}
    typical |= {name: torch.zeros_like(drawn[name]) for name in ("epsilon", "delta_t")}
    model, bands = simulator.on(grid), sorted(set(grid.curves[0].band))
    order = np.argsort([survey.bands[name].centre for name in bands])
    varied = {}
    for name in (*population.local_names, "epsilon"):
        flux = model.noiseless(typical | {name: drawn[name]}).view(draws, len(bands), -1).numpy()[:, order]
        varied[name] = drawn[name].reshape(draws, -1)[:, 0].numpy(), ZERO_POINT - 2.5 * np.log10(flux.clip(1e-30))
    return [bands[i] for i in order], varied


def parameter_effects(simulator: SurveySimulator, population: Population) -> dict[str, Figure]:
    """For a mock: light curves coloured by each local, and the spread that each gives the peak magnitudes."""
    bands, varied = _magnitudes(simulator, population, 256)
    shown = np.unique(np.linspace(0, len(bands) - 1, 7).round().astype(int))
    curves, axes = panels(len(varied), len(shown), max(1.9, 5 / len(shown)), 1.6, sharex=True, sharey="col")
    for row, (name, (values, magnitudes)) in zip(axes, varied.items(), strict=True):
        scale = ScalarMappable(Normalize(values[:40].min(), values[:40].max()), "viridis")
        for axis, band in zip(row, shown, strict=True):
            for value, magnitude in zip(values[:40], magnitudes[:40, band], strict=True):
                axis.plot(_PHASES, magnitude, linewidth=0.6, color="0.4" if name == "epsilon" else scale.to_rgba(value))
        row[0].set_ylabel(f"{label(name, False)} varied")
        if name != "epsilon":
            curves.colorbar(scale, ax=row[-1], label=label(name))
    for axis, band in zip(axes[0], shown, strict=True):
        axis.set_title(literal(bands[band]), fontsize=10)
        axis.invert_yaxis()
    curves.supxlabel("rest-frame days from the peak", fontsize=10)
    curves.supylabel("magnitude", fontsize=10)

    spread, axes = panels(1, 2, 4.2, 3.2)
    for axis, band in zip(axes[0], (0, -1), strict=True):
        peaks = [magnitudes[:, band, _PHASES == 0][:, 0] for _, magnitudes in varied.values()]
        for position, (colour, peak) in enumerate(zip(COLOURS, peaks, strict=False)):
            axis.plot(
                position + np.linspace(-0.3, 0.3, len(peak)), peak - np.median(peak), ".", markersize=2, color=colour
            )
        axis.set_xticks(
            range(len(peaks)), [f"{label(n, False)}\n{p.std():.3f}" for n, p in zip(varied, peaks, strict=True)]
        )
        axis.set(
            title=literal(bands[band]),
            ylabel="change at peak [mag]",
        )
        axis.invert_yaxis()
    spread.supxlabel("parameter, and the standard deviation that it causes [mag]", fontsize=10)
    return {"light_curves": curves, "peak_spread": spread}
