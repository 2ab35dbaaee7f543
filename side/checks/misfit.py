"""Does the model fit? A network extrapolates without complaint, so every run asks.

Five tests share the false-alarm rate equally: the whole survey's χ², each SN's χ², each band, each SN's summary among
simulations, and their trend with redshift. Likely contaminants take no part. Real photometry scatters more than its
errors say. So once that is reported, an SN or a band is named only if it also stands out from the rest of its survey.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from side.checks.band_misfit import band_residuals, band_warnings
from side.checks.cures import model_warnings
from side.checks.other_data import other_data_warnings
from side.checks.points import point_columns
from side.checks.selection import chances, observables, trend_warnings, unlikely_warnings
from side.errors import listing, number
from side.files import write_arrays, write_columns
from side.inference.integrated import Integrated
from side.inference.interface import RatioEstimator
from side.inference.posterior import DOUBTFUL, Posterior
from side.priors import Population
from side.seeds import seeded
from side.simulator import SurveySimulator
from side.summaries.best_fit import Fit, best_fits, fitted_flux, mean_sed_flux
from side.summaries.summariser import Summariser
from side.survey import Survey

CURVE_PHASES = np.arange(-10.0, 40.1, 1.0)
"""Where the report draws each fit, rest-frame days from the given peak."""
MOST_CURVES = 300
_NULL_LIGHT_CURVES = 200_000
_MOST_REPLICAS, _FEWEST_EACH = 2**23, 64
"""A very large survey gets about so many replicas of its SNe in all, which bounds the memory, but so many of each."""
_FLOOR = 0.1
"""The share of the typical SN's variances that is added to every SN's."""
_INFLUENCE_PAIRS = 200_000
_FEW_BANDS = 3
"""Up to this many bands are always named singly, since one bad band drags its two neighbours."""
_OTHER = "not-Ia"


@dataclass(frozen=True)
class Misfit:
    """Columns of misfit.csv (an SN a row), bands.csv (a band a row) and residuals.csv (an SN's band a row).

    Attributes:
        points: The columns of points.csv. `model` is each SN's best fit, and `model_mean_sed` the same without its ε.
        seen: The SNe's brightness, colour and stretch, shape (1 + simulations, SNe): observed, then simulated.
    """

    supernovae: dict[str, Any]
    bands: dict[str, Any]
    residuals: dict[str, Any]
    points: dict[str, np.ndarray]
    curves: dict[str, np.ndarray]
    warnings: list[str]
    false_alarm: float
    seen: dict[str, np.ndarray]

    def summary(self) -> dict[str, Any]:
        normal = np.array(self.supernovae["flag"]) != _OTHER
        return {
            "false_alarm": self.false_alarm,
            "chi2_per_point": float(
                self.supernovae["chi2"][normal].sum() / max(self.supernovae["points"][normal].sum(), 1)
            ),
            "supernovae": [s for s, flag in zip(self.supernovae["snid"], self.supernovae["flag"], strict=True) if flag],
            "bands": [band for band, flag in zip(self.bands["band"], self.bands["flag"], strict=True) if flag],
        }

    def save(self, folder: Path) -> None:
        tables = {"misfit": self.supernovae, "bands": self.bands, "residuals": self.residuals, "points": self.points}
        for name, table in tables.items():
            write_columns(folder / f"{name}.csv", table)
        write_arrays(folder / "fits.safetensors", self.curves)


def check_fit(
    simulator: SurveySimulator,
    population: Population,
    posterior: Posterior,
    estimator: RatioEstimator | None = None,
    false_alarm: float = 0.01,
    seed: int = 0,
) -> Misfit:
    """Test the simulator's survey against the model. Without an estimator, summaries and influence are left out."""
    survey, level = simulator.survey, number("false_alarm", false_alarm, 1e-6, 0.5) / 5
    held = {name: found["mean"] for name, found in posterior.summary().items()}
    fitter = Summariser(simulator, population, at=held)
    fit = best_fits(fitter)
    points, chi2, normal = np.bincount(survey.owner), fit.chi_square.nan_to_num(1e30, 1e30).numpy(), posterior.normal
    as_normal = chi2 if simulator.noise.exact_likelihood else _as_if_normal(fitter, fit, points, seed)
    excess = max(1.0, float(np.median((as_normal / stats.chi2.median(points))[normal]))) if normal.any() else 1.0
    table: dict[str, Any] = {
        "snid": survey.snids,
        "points": points,
        "chi2": chi2,
        "chi2_p": stats.chi2.sf(as_normal, points),
    }
    warnings, symptoms = list[str](), list[str]()
    capped = np.minimum(as_normal, stats.chi2.isf(level / len(survey), points))  # one bad SN is not the survey's fault
    if stats.chi2.sf(capped[normal].sum(), points[normal].sum()) < level:
        symptoms.append(f"χ² is {chi2[normal].sum() / points[normal].sum():.2f} a point")

    def worst(flagged: np.ndarray, badness: np.ndarray) -> str:
        return listing([survey.snids[s] for s in np.argsort(-badness) if flagged[s]], 20)

    poor = normal & (stats.chi2.sf(as_normal / excess, points) < level / len(survey))
    poor &= as_normal / points > (2 * excess if symptoms else 0)  # in a survey that misses, twice its usual χ²
    odd, seen = np.zeros(len(survey), dtype=bool), {}
    others = " effects=[contaminants] lets each object be something else." * (posterior.p_ia is None)
    if estimator is not None:
        with seeded(seed, "misfit"):
            count = int(np.clip(_NULL_LIGHT_CURVES / len(survey), 512, 4096))
            count = min(count, max(_MOST_REPLICAS // len(survey), _FEWEST_EACH))
            names, estimates = estimator.replicas(simulator, posterior, count)
        seen = observables(names, estimates[:513].clone())
        table["distance"], table["distance_p"] = unusualness(names, estimates)
        odd = normal & (table["distance_p"] <= level / len(survey))
        if odd.any():
            warnings.append(
                f"Unlike any simulated SN, most unusual first: {worst(odd, table['distance'])}. The network"
                f" extrapolates for them. If they are peculiar or mislabelled, put them in survey.exclude.{others}"
            )
        warnings += trend_warnings(survey, seen, normal & ~survey.photometric, level)
        if survey.rules and isinstance(estimator, Integrated):
            table["p_selected"] = chances(estimator, survey.points("flux"), posterior)
            warnings += unlikely_warnings(survey.snids, table["p_selected"])
        table |= {f"shift_{name}": shift for name, shift in influence(estimator, survey, posterior).items()}
    if poor.any():
        warnings.append(
            f"Fitted much worse than the survey's other SNe, worst first: {worst(poor, chi2 / points)}."
            f" Check their photometry and peak dates.{others}"
        )
    flags = zip(odd.tolist(), poor.tolist(), normal.tolist(), strict=True)
    table["flag"] = [" ".join(["unusual"] * o + ["poor-fit"] * p) if n else _OTHER for o, p, n in flags]

    residuals, bands = band_residuals(survey, fit, fitter.mean, fitter.width, level, normal)
    if (flagged := sum(map(bool, bands["flag"]))) > max(len(bands["flag"]) / 2, _FEW_BANDS):
        symptoms.append(f"{flagged} of the {len(bands['flag'])} bands disagree with the others")
    else:
        warnings += band_warnings(bands)
    warnings = model_warnings(population, posterior, symptoms) + warnings
    warnings += other_data_warnings(population, posterior, level)
    sure = normal if posterior.p_ia is None else posterior.p_ia >= DOUBTFUL
    shown = np.sort(np.lexsort((-chi2 / points, sure & ~(odd | poor)))[:MOST_CURVES])
    each_point = point_columns(survey, fit.flux.numpy()) | {"model_mean_sed": mean_sed_flux(fitter, fit)}
    return Misfit(table, bands, residuals, each_point, _curves(fitter, fit, shown), warnings, false_alarm, seen)


def _as_if_normal(fitter: Summariser, fit: Fit, points: np.ndarray, seed: int) -> np.ndarray:
    """Each SN's χ², moved to where normal noise would give one as rare. Heavy tails would otherwise raise alarms.

    The instrument's own χ² are simulated at the best fits, and pooled over the SNe in normal deviates.
    """
    owner, flux = torch.from_numpy(fitter.simulator.survey.owner), fit.flux.float()
    count, parts = int(np.clip(_NULL_LIGHT_CURVES / len(points), 64, 4096)), []
    with seeded(seed, "noise"):
        for _ in range(0, count, step := max(2**20 // len(flux), 1)):
            measured = fitter.noise(flux.expand(step, -1).clone())
            squares = (measured - flux).square() / fitter.noise.variance(measured)
            parts.append(torch.zeros(step, len(points)).index_add_(1, owner, squares).numpy())

    def deviate(chi2: np.ndarray) -> np.ndarray:  # Wilson & Hilferty (1931)
        return (np.cbrt(chi2 / points) - 1 + 2 / (9 * points)) * np.sqrt(4.5 * points)

    null, found = np.sort(deviate(np.concatenate(parts)), axis=None), deviate(fit.chi_square.numpy())
    rarity = (len(null) - np.searchsorted(null, found)).clip(max=len(null) - 1) / len(null)
    return np.where(rarity > 0, stats.chi2.isf(rarity, points), fit.chi_square.numpy())


def unusualness(names: list[str], summary: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each SN's Mahalanobis distance from its own simulations under the posterior, and the p-value of that.

    The p-value is the share of all simulated SNe that lie as far out, so it needs no normal approximation.
    """
    count = len(summary) - 1
    if not names:
        return np.zeros(summary.shape[1]), np.ones(summary.shape[1])
    if "A_V" in names:  # make the exponential tail nearly normal
        a_v = summary[..., names.index("A_V")]
        if "R_V" in names:
            summary[..., names.index("R_V")] /= (a_v.square() + 0.3).sqrt()
        a_v.copy_(torch.asinh(a_v / 0.3))
    centred = (summary - summary[1:].mean(0)).transpose(0, 1)
    covariance = centred[:, 1:].mT @ centred[:, 1:] / count
    # A faint SN's estimates lie close to a curve, off which any small step would look vast.
    covariance += _FLOOR * covariance.diagonal(dim1=1, dim2=2).median(0).values.diag()
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), centred.mT, upper=False)
    if len(white) >= 20:  # outliers inflate the fitted scatter and would hide behind it, so use each survey's bulk
        white = white / (1.4826 * (white - white.median(0).values).abs().median(0).values)
    distance = white.square().sum(1).sqrt().numpy()
    null = np.sort(distance[:, 1:], axis=None)
    return distance[:, 0], (len(null) - np.searchsorted(null, distance[:, 0])) / len(null)


@torch.no_grad()
def influence(estimator: RatioEstimator, survey: Survey, posterior: Posterior) -> dict[str, np.ndarray]:
    """How far each global's mean moves, in its deviations, when one SN is left out. Needs a sum over SNe."""
    count = int(np.clip(_INFLUENCE_PAIRS / len(survey), 512, 8192))
    values = {name: torch.from_numpy(draws[:count]) for name, draws in posterior.globals.items()}
    unit, log_weight = (
        estimator.population.to_unit(values, estimator.precision),
        torch.from_numpy(posterior.weights[:count]).log(),
    )
    draws, whole = torch.stack(list(values.values()), -1), log_weight.softmax(0)
    draws = draws - whole @ draws
    shares = estimator.shares(estimator.observe(survey.points("flux")), unit)
    shifts = [(log_weight - share).softmax(-1) @ draws for share in shares]
    if not shifts:
        return {}
    return dict(zip(values, (torch.cat(shifts) / (whole @ draws.square()).sqrt()).T.numpy(), strict=True))


def _curves(fitter: Summariser, fit: Fit, shown: np.ndarray) -> dict[str, np.ndarray]:
    """Some SNe's best fits and their errors at `CURVE_PHASES`: one row for each of their bands, in order of name."""
    survey, offsets = fitter.simulator.survey, fitter.offsets
    smooth = fitter.simulator.flux.on_grid(CURVE_PHASES, shown)
    # The effects are known only at the observed points, so each band takes its first point's.
    firsts = np.concatenate(
        [survey.slices[s].start + np.unique(survey.curves[s].band, return_index=True)[1] for s in shown]
    )
    found = fitted_flux(fitter, smooth, offsets.at_points(firsts.repeat(len(CURVE_PHASES))), fit, shown)
    flux, error = np.nan_to_num(found, posinf=0, neginf=0).reshape(2, -1, len(CURVE_PHASES))
    residual = fit.residual.nan_to_num(0, 0, 0).float().numpy()
    return {"shown": shown, "phases": CURVE_PHASES, "flux": flux, "error": error, "residual": residual}
