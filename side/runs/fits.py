"""The fits that `side.fit_light_curves` gives, for use from Python."""

import io
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from scipy import stats

from side.checks.points import point_columns
from side.errors import SideError, listing, suggest
from side.files import FORMAT, write, write_columns, write_json
from side.fitting.fitres import salt_fits, write_fitres
from side.fitting.population import MOST_DRAWS, KnownPopulation
from side.fitting.sampling import Sampled, is_reliable, model_fluxes
from side.inference.hubble import hubble_residuals, supernova_facts
from side.inference.posterior import CHANCE, Posterior
from side.report.fits import Smooth, light_curve_fit, residual_trends
from side.report.notebook import as_html
from side.report.style import band_colours, label, literal
from side.report.tables import Table as Rows
from side.report.tables import text_table
from side.simulator.propagation import distance_modulus
from side.simulator.salt import Salt
from side.survey import LightCurve, Survey
from side.survey.bands import Band, BandLibrary
from side.threads import one_core

log = logging.getLogger(__name__)
_FALSE_ALARM = 0.01
"""The chance that any SN which follows the model is called a poor fit."""
_POOR = 2.0
"""Real photometry scatters more than its errors say, so a poor fit must also have this χ² a point."""
_AT_BOUND, _DATED = 1.6, 2.5
"""Δt is piled against a bound if it lies within so many deviations of it, and has a deviation below so many days."""
_LISTED = 20
_TROUBLES = {
    "unreliable": "The importance weights of {} failed their checks, so those posteriors are rough. Such light curves"
    " are usually far from any normal SN Ia, or have too few points to date the peak.",
    "poor-fit": "The model fits {} poorly, so their errors are too small. Look at the residuals, and check the"
    " photometry and the redshift. If its errors are understated, raise survey.error_floor.",
    "peak-at-bound": "Δt is at its bound for {}. Give a better peak_mjd, or a wider priors.delta_t.",
}


@dataclass(frozen=True, repr=False)
class Fit:
    """One SN's fit.

    Attributes:
        curve: The points that were fitted.
    """

    curve: LightCurve
    _sampled: Sampled
    _fits: "Fits"

    @property
    def posterior(self) -> Posterior:
        """Weighted draws of θ1, δM, A_V, R_V and Δt, given that the SN lies at the distance of its redshift.

        Its `globals` hold the draws by name, its `weights` their weights, and its `sampler` the checks of those.
        """
        return self._sampled.posterior

    @property
    def photometric(self) -> Posterior:
        """Weighted draws from the light curve alone, as bayesn gives them. The distance modulus `mu` replaces δM."""
        return self._sampled.photometric

    def summary(self) -> dict[str, dict[str, float]]:
        """The mean, deviation and quantiles of each local, and of the photometric distance modulus `mu`."""
        return self.posterior.summary() | {"mu": self.photometric.summary()["mu"]}

    @property
    def residuals(self) -> np.ndarray:
        """(data - model) / error at each point of `curve`, for the posterior mean of the model."""
        return (self.curve.flux - self._sampled.model[0]) / self.curve.flux_err

    @cached_property
    def diagnostics(self) -> dict[str, Any]:
        """The best fit's `chi2` on its `points`, the weights' `effective_draws` and `pareto_k`, and any `flag`."""
        reports = [report for own in (self.posterior, self.photometric) if (report := own.sampler)]
        chi2, points, timing = self._sampled.chi_square, len(self.curve), self.posterior.summary().get("delta_t")
        troubles = {"unreliable": not all(map(is_reliable, reports))}
        troubles["poor-fit"] = not chi2 < max(stats.chi2.isf(_FALSE_ALARM / len(self._fits), points), _POOR * points)
        if timing is not None and timing["std"] < _DATED:
            ends = np.array(self._fits._known.population.limits("delta_t"))
            troubles["peak-at-bound"] = np.abs(ends - timing["mean"]).min() < _AT_BOUND * timing["std"]
        return {
            "points": points,
            "chi2": chi2,
            "effective_draws": min(report.effective_draws for report in reports),
            "pareto_k": max(np.nan if report.pareto_k is None else report.pareto_k for report in reports),
            "flag": " ".join(name for name, found in troubles.items() if found),
        }

    def flux_draws(self, mjd: Any, band: Any) -> np.ndarray:
        """Equally weighted draws of the true FLUXCAL at any dates and bands, which broadcast. Shape (draws, ...).

        A band need not be one that was observed. Beyond the model's phases, it is extrapolated, with a warning.
        """
        mjd, band = np.broadcast_arrays(np.asarray(mjd, dtype=float), np.asarray(band, dtype=str))
        if not mjd.size or not np.isfinite(mjd).all():
            raise SideError("mjd must hold one or more dates, all finite.")
        blank = {"flux": np.zeros(mjd.size), "flux_err": np.ones(mjd.size), "pointing": dict[str, np.ndarray]()}
        curve = replace(self.curve, mjd=mjd.ravel(), band=band.ravel(), **blank)  # type: ignore[arg-type]
        known, survey = self._fits._known, self._fits.survey
        bands = {name: survey.bands.get(name) or self._fits._band(name) for name in np.unique(band).tolist()}
        low, high = np.multiply(known.settings.model.wavelength_range, 1 + (curve.z or 0))
        for name in (k for k, b in bands.items() if not (curve.photometric or low <= b.edges[0] <= b.edges[1] <= high)):
            raise SideError(f"Band {name} is beyond the model's {low:.0f} to {high:.0f} Å at z = {curve.z:.3f}.")
        first, last = known.settings.model.phases[[0, -1]]
        if curve.phase.min() < min(first, self.curve.phase.min()) or curve.phase.max() > max(last, *self.curve.phase):
            log.warning(
                "Warning: The model covers %g to %g d from the peak. Other dates are extrapolated.", first, last
            )
        with one_core():
            return model_fluxes(known, replace(survey, bands=bands), curve, self._sampled).reshape(-1, *mjd.shape)

    def flux(self, mjd: Any, band: Any) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of `flux_draws`. FLUXCAL has the zero point 27.5."""
        draws = self.flux_draws(mjd, band)
        return draws.mean(0), draws.std(0)

    def plot(self) -> Figure:
        """The light curve on its model, whose 1 σ is shaded, with a panel of residuals."""
        curve, found, bands = self.curve, self.summary(), np.unique(self.curve.band)
        ends = [*self._fits._known.settings.model.phases[[0, -1]], *curve.phase]
        mjd = (curve.peak_mjd or 0) + np.linspace(min(ends) + 1e-3, max(ends) - 1e-3, 101) * (1 + (curve.z or 0))
        flux, error = self.flux(mjd, bands[:, None])
        smooth = {name: Smooth(mjd, *own) for name, *own in zip(bands.tolist(), flux, error, strict=True)}
        digits = {name: 3 if name == "z" else 2 for name in ("z", "mu", "theta1", "A_V") if name in found}
        numbers = [f"{label(k, False)} = {found[k]['mean']:.{n}f} ± {found[k]['std']:.{n}f}" for k, n in digits.items()]
        title = literal(curve.snid) + f" at z = {curve.z:.4f}" * (not curve.photometric) + f":  {',  '.join(numbers)}"
        colours = band_colours(replace(self._fits.survey, bands={k: self._fits.survey.bands[k] for k in smooth}))
        return light_curve_fit(curve, smooth, self._sampled.model[0], colours, title + "  BLIND" * self._fits.blind)

    def _shown(self) -> Rows:
        rows = [
            [name, "{mean:.3f} ± {std:.3f}".format(**own), "{q16:.3f} to {q84:.3f}".format(**own)]
            for name, own in self.summary().items()
        ]
        checks = "χ² = {chi2:.1f} on {points} points, {effective_draws:.0f} effective draws. {flag}"
        caption = f"{self.curve.snid}: {checks.format(**self.diagnostics)}" + " BLIND" * self._fits.blind
        return caption.strip(), ["parameter", "mean ± std", "68 %"], rows

    def __repr__(self) -> str:
        caption, header, rows = self._shown()
        return f"{caption}\n\n{text_table(header, rows)}"

    def _repr_html_(self) -> str:
        return as_html([self._shown()], figures=[self.plot()])


@dataclass(frozen=True, repr=False)
class Fits:
    """The fits of one or more SNe. `fits["2005ki"]` and `fits[0]` each give one `Fit`, and so does iterating.

    Attributes:
        survey: The light curves after the cuts.
    """

    survey: Survey
    _known: KnownPopulation
    _sampled: Sequence[Sampled]
    _library: BandLibrary | None = None

    @cached_property
    def _each(self) -> dict[str, Fit]:
        return {c.snid: Fit(c, own, self) for c, own in zip(self.survey.curves, self._sampled, strict=True)}

    def __len__(self) -> int:
        return len(self.survey)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._each.values())

    def __getitem__(self, which: int | str) -> Fit:
        if isinstance(which, str) and which not in self._each:
            raise SideError(f"There is no fit of {which}. {suggest(which, self._each)}")
        return self._each[which if isinstance(which, str) else self.survey.snids[which]]

    def _band(self, name: str) -> Band:
        library = self._library or BandLibrary()
        if name not in library.names:
            raise SideError(f"There is no band {name}. {suggest(name, {*self.survey.bands, *library.names})}")
        return library.band(name)

    @property
    def blind(self) -> bool:
        """Whether the population is that of a blind run, whose distances have a secret offset."""
        return self._known.settings.blind is not None

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the fits. Each kind of trouble names its SNe."""
        flagged = {name: [fit.curve.snid for fit in self if name in fit.diagnostics["flag"]] for name in _TROUBLES}
        own = [_TROUBLES[name].format(listing(snids)) for name, snids in flagged.items() if snids]
        return [*self.survey.journal.warnings, *self._known.warnings, *own]

    @cached_property
    def _columns(self) -> dict[str, Any]:
        survey, settings, found = self.survey, self._known.settings, [fit.summary() for fit in self]
        for own, curve in zip(found, survey.curves, strict=True) if survey.photometric.any() else ():
            own.setdefault("z", {"mean": curve.z or 0.0, "std": 0.0})
        columns: dict[str, Any] = {"snid": survey.snids}
        for name in found[0]:
            labels = {name: "mean"} if name.startswith(CHANCE) else {f"{name}_{key}": key for key in ("mean", "std")}
            columns |= {title: np.array([own[name][key] for own in found]) for title, key in labels.items()}
        population = self._known.population
        if survey.photometric.any():
            survey = survey.at_redshifts(np.arange(len(survey)), columns["z_mean"])
            population = population.on(survey, [effect.bind(survey) for effect in population.effects])
        modulus = distance_modulus(survey.each("z"), survey.each("z_c"), settings.hubble, settings.omega_m)
        distances = np.stack([columns["mu_mean"], columns["mu_std"]])
        residuals = hubble_residuals(survey, population, self._known.averaged(), modulus, distances)
        columns |= {"peak_mjd": survey.each("peak_mjd")} | ({"survey": survey.samples} if survey.samples else {})
        columns |= supernova_facts(survey, residuals)
        columns |= {key: [fit.diagnostics[key] for fit in self] for key in self[0].diagnostics}
        return columns | ({"blind": [1] * len(self)} if self.blind else {})

    def supernovae(self) -> Table:
        """A row for each SN, with the columns of a run's supernovae.csv and each fit's diagnostics."""
        return Table(self._columns)

    def salt_parameters(self) -> Table:
        """For a SALT model: each SN's plain fit of x0, x1 and c without dust, under the names of SNANA's FITRES."""
        return Table(self._salt_columns)

    @cached_property
    def _salt_columns(self) -> dict[str, Any]:
        if not isinstance(self._known.settings.model, Salt):
            raise SideError("Only a SALT model has x0, x1 and c. Fit with model='SALT3'.")
        with one_core():
            return salt_fits(self._known, self.survey)

    def _points(self) -> dict[str, np.ndarray]:
        model, error = np.concatenate([own.model for own in self._sampled], 1)
        return point_columns(self.survey, model) | {"model_err": error}

    def points(self) -> Table:
        """A row for each point, with the posterior mean of its `model` flux, and the deviation `model_err`."""
        return Table(self._points())

    def plot(self, which: int | str | None = None) -> Figure:
        """One SN's light curve on its model. Without a choice among several SNe, all of their residuals."""
        return residual_trends(self._points()) if which is None and len(self) > 1 else self[which or 0].plot()

    def save(self, folder: str | Path) -> None:
        """Write supernovae.csv, points.csv, draws.npz, summary.json and for SALT salt.FITRES, but not over a run."""
        folder, arrays = Path(folder).expanduser(), dict[str, Any](format=FORMAT, snid=np.array(self.survey.snids))
        if (folder / "samples.npz").exists():
            raise SideError(f"{folder} holds a run, whose results would be lost. Give another folder.")
        for prefix, kind in (("", "posterior"), ("photometric_", "photometric")):
            each: list[Posterior] = [getattr(own, kind) for own in self._sampled]
            arrays[f"{prefix}sn"] = np.arange(len(self), dtype="i4").repeat([len(own.weights) for own in each])
            arrays[f"{prefix}weight"] = np.concatenate([own.weights for own in each])
            for name in dict.fromkeys(name for own in each for name in own.globals):  # only z may be missing
                pairs = zip(each, self.survey.curves, strict=True)
                parts = [own.globals.get(name, np.full(len(own.weights), curve.z)) for own, curve in pairs]
                arrays[f"{prefix}{name}"] = np.concatenate(parts).astype("f4")
        np.savez(content := io.BytesIO(), **arrays)
        write(folder / "draws.npz", content.getvalue())
        write_columns(folder / "points.csv", self._points())
        write_columns(folder / "supernovae.csv", self._columns)
        if isinstance(self._known.settings.model, Salt):
            write_fitres(folder / "salt.FITRES", self._salt_columns)
        facts: dict[str, Any] = {"population": self._known.label, "blind": self.blind, "warnings": self.warnings}
        drawn = {name: own.numpy() for name, own in self._known.population.from_unit(self._known.unit).items()}
        facts["globals"] = Posterior(drawn, np.full(MOST_DRAWS, 1 / MOST_DRAWS), []).summary()
        write_json(folder / "summary.json", facts | {"left_out": self.survey.journal.cuts()})

    def _shown(self) -> list[Rows]:
        caption = f"{len(self)} SN{'e' * (len(self) > 1)} under {self._known.label}." + " BLIND" * self.blind
        if len(self) == 1:
            own, header, rows = self[0]._shown()
            return [(f"{caption}\n{own}", header, rows)]
        columns = self._columns
        names = [key.removesuffix("_mean") for key in columns if key.endswith("_mean")]
        rows = [
            [columns["snid"][s], *(f"{columns[f'{k}_mean'][s]:.3f} ± {columns[f'{k}_std'][s]:.3f}" for k in names)]
            + [f"{columns['chi2'][s]:.0f} / {columns['points'][s]}", columns["flag"][s]]
            for s in range(min(len(self), _LISTED))
        ]
        caption += f" These are the first {_LISTED}." * (len(self) > _LISTED)
        return [(caption, ["snid", *names, "χ² / points", "flag"], rows)]

    def __repr__(self) -> str:
        ((caption, header, rows),) = self._shown()
        return f"{caption}\n\n{text_table(header, rows)}"

    def _repr_html_(self) -> str:
        return as_html(self._shown(), self.warnings, [self.plot()])
