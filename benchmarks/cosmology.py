"""python -m benchmarks.cosmology CASE ...: the figures of docs/cosmology.md.

    limits COUNT BAND   Pulls on mocks of two surveys, whose magnitude limits are hidden from the analysis. The far
                        one's is in i, and the near one's in BAND. Each mock's truth is drawn from the priors.
    nodes COUNT         The nodes' χ² about the truth, on mocks with w0 = -0.8 and wa = -0.7.
    cobaya RUN FOLDER   Cobaya's own chain on the files that side.distances wrote into FOLDER, against RUN's Ωm.
    dark_energy FOLDER  Ωm, w, and w0 and wa with BAO, from those same files.
    surveys             Each Pantheon+ sample's distances against the release's, and against CSP's of the same SNe.
    bands               Ωm's mode in experiment=pantheon_full, with and without the bands that it leaves out.

The first two take the plain normal, so that no training is needed.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from astropy.cosmology import Flatw0waCDM
from astropy.table import Table
from scipy import stats

from benchmarks.common import config_of
from side.checks.pulls import Pulls
from side.cosmology.distances import Distances
from side.effects import Bao, Cosmology, DistanceNodes, FluxErrors
from side.effects.cosmology import expansion_of, log_distance
from side.files import read_json
from side.inference.centring import centred, mode, with_errors, with_selection
from side.inference.integrated import Integrated
from side.mocks.surveys import Surveys
from side.priors import Priors
from side.runs.building import read_model
from side.seeds import seeded
from side.simulator import Simulator, bind
from side.simulator.propagation import distance_modulus
from side.summaries.cuts import stretch_and_colour
from side.summaries.summariser import Summariser
from side.survey import Generated, Joint, Pantheon
from side.survey.pantheon import SAMPLES, TABLE, published
from side.training.mean_score import measure_mean_score
from side.training.schedule import Schedule

TRUTH = {"tau": 0.3, "sigma_0": 0.09, "mu_R": 2.8, "sigma_R": 0.5, "omega_m": 0.3, "M_offset": 0.0}
_PRIORS = {
    "tau": "Uniform(0.1, 0.6)",
    "sigma_0": "Uniform(0.03, 0.2)",
    "mu_R": "Uniform(1.5, 4.5)",
    "sigma_R": "Uniform(0, 1.2)",
}
_COSMOLOGY = {"w": -1, "omega_m": "Uniform(0.05, 0.7)", "M_offset": "Normal(0, 0.1)"}
"""Priors that are several times as wide as the posteriors, and under which the surveys can still be simulated."""
_SURVEYS = {"near": (80, (0.02, 0.1), 21.5, 18.3), "far": (170, (0.1, 0.7), 25.0, 22.9)}
"""Each mock survey's size, redshifts, depth, and true limit."""


def _joint(selection: Any, near_band: str) -> Joint:
    bands = {"near": near_band, "far": "i"}
    samples = {
        name: Generated(
            size=size,
            z_range=z,
            z_power=0.5,
            visits={f"{band}_LSST": [depth, 9] for band in "griz"},
            peaks="given",
            cadence_seed=size,
            selection=selection or {"band": bands[name], "limit": limit, "width": 0.3, "peak": "true"},
        )
        for name, (size, z, depth, limit) in _SURVEYS.items()
    }
    return Joint(samples=samples)


def _estimator(cosmology: Any, selection: Any = None, near_band: str = "r", **priors: str) -> Integrated:
    settings = Simulator("G26")
    survey = _joint(selection, near_band).load(settings.model.wavelength_range)
    simulator, population = bind(settings, Priors(delta_t=0, effects={"cosmology": cosmology}, **priors), survey)
    return Integrated(Summariser(simulator, population), population)


def _mocks(estimator: Integrated, truth: dict[str, float], count: int) -> torch.Tensor:
    free = {name: torch.full((count,), truth[name]) for name in estimator.population.globals}
    return Surveys(estimator.summariser, estimator.population)(free, count).measured


def limits(count: str, band: str) -> None:
    """Each pull is also given less that of the same mock with its true limits known, which is far less noisy."""
    known, hidden = (_estimator(Cosmology(**_COSMOLOGY), own, band, **_PRIORS) for own in (None, "inferred"))
    pulls: dict[Any, list] = {}
    with seeded("benchmark"):
        first = _mocks(known, TRUTH, 1)[0].numpy()
        estimators = {"known": with_selection(known, first, 0), "hidden": with_selection(hidden, first, 0)}
        for label, estimator in estimators.items():  # as a run on the first mock would have them
            rough, curves = estimator.posterior(first, 4096, 0, rough=True), Schedule().score_curves(known.prior.size)
            estimators[label] = replace(estimator, mean_score=measure_mean_score(estimator, rough, 0, curves).slopes)
        for _ in range(int(count) // 10):
            truth = known.population.from_unit(torch.rand(10, len(known.population.globals)))
            flux = Surveys(known.summariser, known.population)(truth, 10).measured
            for label, estimator in estimators.items():
                draws = estimator.global_draws(estimator.observe(flux), 512)
                for name in ("omega_m", "tau"):
                    values = estimator.population.from_unit(draws.unit)[name]
                    pulls.setdefault((label, name), []).append(Pulls.of(values, draws.weight, truth[name]).pull)
            found = {key: torch.cat(parts) for key, parts in pulls.items()}
            found |= {("difference", name): found["hidden", name] - found["known", name] for name in ("omega_m", "tau")}
            words = (
                f"{' '.join(key)} {v.mean():+.2f} ± {v.std() / len(v) ** 0.5:.2f} ({v.std():.2f})"
                for key, v in found.items()
            )
            print(len(found["known", "tau"]), "; ".join(words), flush=True)


def nodes(count: str) -> None:
    true, effect = _estimator(Cosmology(w0=-0.8, wa=-0.7)), DistanceNodes()
    with seeded("benchmark"):
        estimator = with_selection(_estimator(effect), _mocks(true, TRUTH, 1)[0].numpy(), 0)
        (effect,), chi_square = estimator.population.effects, []  # type: ignore[assignment]
        z = effect.nodes
        fiducial, truth = distance_modulus(z, z), Flatw0waCDM(70, TRUTH["omega_m"], w0=-0.8, wa=-0.7).distmod(z).value
        for _ in range(int(count) // 10):
            draws = estimator.global_draws(estimator.observe(_mocks(true, TRUTH, 10)), 1024)
            values = estimator.population.from_unit(draws.unit)
            for own, weight in zip(
                np.stack([values[name] for name in effect.names], 1), draws.weight.numpy(), strict=True
            ):
                parts = {"whole": np.cov(own, aweights=weight)}
                chi_square.append(Distances.of(z, fiducial, own @ weight, parts).chi_square(truth))
            p_value = stats.kstest(chi_square, stats.chi2(len(z) - 1).cdf).pvalue
            print(
                f"{len(chi_square)} mocks: χ² = {np.mean(chi_square):.2f} ± {stats.sem(chi_square):.2f} for"
                f" {len(z) - 1} degrees of freedom, Kolmogorov-Smirnov p = {p_value:.2f}",
                flush=True,
            )


def cobaya(run: str, folder: str) -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from background import omega_m_by_cobaya

    direct, (mean, width) = read_json(Path(run) / "summary.json")["globals"]["omega_m"], omega_m_by_cobaya(Path(folder))
    print(f"Cobaya {mean:.4f} ± {width:.4f}, direct {direct['mean']:.4f} ± {direct['std']:.4f}")


def dark_energy(folder: str) -> None:
    """Each model is integrated on a grid, with the priors of the manual."""
    stored, bao = read_json(Path(folder) / "distances.json"), Bao().bind(_joint(None, "r").load((2800, 10800)))
    z, parts = torch.tensor(stored["z"]).double(), [np.array(part) for part in stored["parts"].values()]
    precision = torch.from_numpy(np.linalg.inv(np.sum(parts, 0)))
    precision -= precision.sum(0).outer(precision.sum(0)) / precision.sum()  # the free constant
    grids = {
        "ΛCDM": {"omega_m": (0.01, 0.99, 200), "w": (-1, -1, 1)},
        "wCDM": {"omega_m": (0.005, 0.995, 100), "w": (-1.99, -0.01, 100)},
        "w0wa and BAO": {
            "omega_m": (0.2, 0.46, 27),
            "w0": (-1.3, -0.2, 23),
            "wa": (-2.95, 1.95, 34),
            "h_rd": (92, 104, 25),
        },
    }
    for label, axes in grids.items():
        grid, log_weight = torch.cartesian_prod(*(torch.linspace(*axis).double() for axis in axes.values())), []
        for part in grid.split(4096):
            values = dict(zip(axes, part.split(1, -1), strict=True))
            miss = torch.tensor(stored["mu"]) - log_distance(z, *expansion_of(values)) - 5 * z.log1p() / np.log(10)
            other = bao.log_likelihood(values) if "h_rd" in axes else 0.0
            log_weight.append(other - (miss @ precision * miss).sum(-1) / 2)
        weight = torch.cat(log_weight).softmax(0)
        moments = zip(axes, weight @ grid, (weight @ (grid - weight @ grid).square()).sqrt(), strict=True)
        found = ", ".join(f"{name} = {mean:.3f} ± {std:.3f}" for name, mean, std in moments)
        print(f"{label}: {found}. The least χ² is {-2 * torch.cat(log_weight).max():.1f}, with {len(z)} nodes.")


def _alone(name: str) -> dict[str, Any]:
    """One sample's own fits and distances, under one fixed population, beside the release's."""
    settings, release = Simulator("G26"), Table.read(published(TABLE)[0], format="ascii.basic")
    bands = config_of("experiment=pantheon_full")["survey"]["exclude_bands"]
    options = {"redshift": [0.015, 3], "sigma_pec": 250, "peaks": "given", "reject_flags": 0, "exclude_bands": bands}
    survey = Pantheon(samples=[name], **options).load(settings.model.wavelength_range)
    priors = Priors(0.25, 0.09, 2.4, 0.5, delta_t="Normal(0, 1.5)", effects={"errors": FluxErrors()})
    simulator, population = bind(settings, priors, survey)
    flux = survey.points("flux")
    estimator = with_errors(Integrated(Summariser(simulator, population), population), flux)
    summariser, rows = estimator.summariser, {str(r["CID"]): r for r in release if r["IDSURVEY"] in SAMPLES[name].ids}
    unit = population.to_unit({key: value.expand(400) for key, value in summariser.offsets.at.items()})
    best = summariser.remembered(torch.tensor(flux, dtype=torch.float32)[None]).best[0].double()
    found = {key: np.array([rows[snid][key] for snid in survey.snids]) for key in ("MU_SH0ES", "c", "x1")}
    found |= dict(zip(("stretch", "colour"), (best @ stretch_and_colour(summariser)).T.numpy(), strict=True))
    mu = estimator.draw(estimator.observe(flux), unit, distances=True)["mu"].mean(0).numpy()
    return found | {"snid": np.array(survey.snids), "mu": mu, "fiducial": simulator.modulus, "z": survey.each("z_c")}


def surveys() -> None:
    found = {name: _alone(name) for name in SAMPLES if name != "csp2"}  # all of its SNe are too near
    whole = {key: np.concatenate([own[key] for own in found.values()]) for key in found["csp"]}
    common, csp = (
        np.median(whole["mu"] - whole["MU_SH0ES"]),
        dict(zip(*(found["csp"][k] for k in ("snid", "mu")), strict=True)),
    )
    for name, own in found.items():
        miss = own["mu"] - own["MU_SH0ES"] - common
        pairs = np.array([mu - csp[snid] for snid, mu in zip(own["snid"], own["mu"], strict=True) if snid in csp])
        shared = (
            f"; less CSP's, {len(pairs)} SNe: {pairs.mean():+.3f} ± {stats.sem(pairs):.3f}" if len(pairs) > 1 else ""
        )
        print(f"{name}, {len(miss)} SNe: {miss.mean():+.3f} ± {stats.sem(miss):.3f}, scatter {miss.std():.3f}{shared}")
    swift, far = found["swift"], found["swift"]["z"] > 0.025
    residuals = [
        (swift[key] - swift["fiducial"] - shift)[far].mean() for key, shift in (("mu", common), ("MU_SH0ES", 0))
    ]
    print(
        f"Swift's {far.sum()} SNe beyond z = 0.025: Hubble residuals, ours and Pantheon+'s, of {np.round(residuals, 2)}"
    )
    for ours, theirs, cut in (("stretch", "x1", 3), ("colour", "c", 0.3)):  # a line through each half of the SNe
        halves = [(side, side * whole[theirs] > 0) for side in (-1, 1)]
        lines = [(side, half, np.polyfit(whole[theirs][half], whole[ours][half], 1)) for side, half in halves]
        ends = sorted(float(np.polyval(line, side * cut)) for side, _, line in lines)
        misses = np.concatenate([whole[ours][half] - np.polyval(line, whole[theirs][half]) for _, half, line in lines])
        print(f"|{theirs}| < {cut} is a {ours} of {ends[0]:.2f} to {ends[1]:.2f}, with a scatter of {misses.std():.2f}")


def bands(*cases: str) -> None:
    usual = config_of("experiment=pantheon_full")["survey"]["exclude_bands"]
    options = {
        "as it is": [],
        "with U": [f"survey.exclude_bands=[{','.join(band for band in usual if band[-1] in 'yY')}]"],
        "with U and Y": ["survey.exclude_bands=[]"],
        "no floor on the calibration": ["priors.effects.calibration.floor=0"],
        "no cuts": ["survey.selection=[published,inferred]"],
        "rest wavelengths below 7300 Å": ["survey.wavelengths=[2800,7300]"],
        "without the older nearby samples": ["survey.add=[snls,hst]"],
    }
    for label in cases or options:
        simulator, population = read_model(config_of("experiment=pantheon_full", *options[label]))
        flux = simulator.survey.points("flux")
        estimator = centred(Integrated(Summariser(simulator, population), population), flux, 0)
        print("{}: Ωm = {:.3f} ± {:.3f}".format(label, *mode(estimator, flux)["omega_m"]), flush=True)


if __name__ == "__main__":
    {case.__name__: case for case in (limits, nodes, cobaya, dark_energy, surveys, bands)}[sys.argv[1]](*sys.argv[2:])
