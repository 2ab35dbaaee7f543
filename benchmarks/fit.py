"""python -m benchmarks.fit peers SALT2_FOLDER|many|faint|forecast: fits of single SNe, and forecasts."""

import gzip
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import sncosmo
from astropy.table import Table

import side
from benchmarks.common import config_of, environment
from benchmarks.turns import in_turns, turn, worker
from side.priors import Priors
from side.runs.building import read_model
from side.seeds import seeded
from side.simulator import bind

_DUST = {"tau": 0.3, "sigma_0": 0.1, "mu_R": 2.7, "sigma_R": 0.5}
_FAINT = "survey.visits={g_LSST:[21.4,6],r_LSST:[21.2,5],i_LSST:[21.2,5],z_LSST:[20.8,6],y_LSST:[20,8]}"


def peers(salt: str) -> None:
    """One Foundation SN in griz, with T21. sncosmo fits a zipped SALT2 folder to gri. It needs iminuit."""
    survey = read_model(config_of("survey=foundation", "survey.include=[2016W]"))[0].survey
    (curve,), fit = survey.curves, partial(side.fit_light_curves, model="T21")
    arrays = {key: getattr(curve, key) for key in ("mjd", "band", "flux", "flux_err", "z", "mwebv", "peak_mjd")}
    table = Table({"mjd": curve.mjd, "band": curve.band, "fluxcal": curve.flux, "fluxcalerr": curve.flux_err})
    facts = {key: arrays[key] for key in ("z", "mwebv", "peak_mjd")}
    started = time.perf_counter()
    print(fit(table, **facts), f"\nThe first call took {time.perf_counter() - started:.2f} s.")

    optical = curve.take(np.array([survey.bands[name].centre < 7000 for name in curve.band]))
    for name in set(optical.band):
        band = survey.bands[name]
        sncosmo.register(sncosmo.Bandpass(band.wavelength, band.transmission, name=name))
    columns = {"time": optical.mjd, "band": optical.band, "flux": optical.flux, "fluxerr": optical.flux_err}
    data = Table(columns | {"zp": np.full(len(optical), 27.5), "zpsys": ["ab"] * len(optical)})
    with tempfile.TemporaryDirectory() as folder:  # sncosmo reads no zipped files
        for file in Path(salt).glob("*.gz"):
            (Path(folder) / file.stem).write_bytes(gzip.decompress(file.read_bytes()))
        model = sncosmo.Model(sncosmo.SALT2Source(folder))
    model.set(z=curve.z)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "sn.npz", **arrays)
        with worker(environment("bayesn", "bayesn==0.4.0"), "benchmarks.bayesn_fit_worker", path) as other:
            timers = {
                "side": lambda: turn(lambda: fit(table, **facts)),
                "sncosmo": lambda: turn(lambda: sncosmo.fit_lc(data, model, ["t0", "x0", "x1", "c"], modelcov=True)),
                "bayesn's variational fit": lambda: other.turn("variational"),
                "bayesn's NUTS": lambda: other.turn("nuts"),
            }
            print({name: np.round(own, 3).tolist() for name, own in in_turns(timers, turns=1).items()})


def many() -> None:
    """A thousand SNe with free peaks, on the cadences of CSP and of LSST's deep fields."""
    for name in ("demo", "lsst"):
        simulator = read_model(config_of(f"survey={name}", "survey.size=1000"))[0]
        started = time.perf_counter()
        fits = side.fit_light_curves(simulator.survey, model="M20" if name == "demo" else "W22")
        table, seconds = fits.supernovae(), time.perf_counter() - started
        unreliable = sum("unreliable" in flag for flag in table["flag"])
        print(f"{simulator.survey.describe()}: {seconds:.0f} s, {unreliable} unreliable")


def faint(size: str = "2000") -> None:
    """The share of the truths within each central 68 and 95 % interval, at a peak signal-to-noise ratio of 5."""
    simulator = read_model(config_of("survey=lsst", f"survey.size={size}", "survey.z_range=[0.28,0.32]", _FAINT))[0]
    simulator, population = bind(simulator.settings, Priors(**_DUST), replace(simulator.survey, truth=None))
    with seeded("faint"):
        truth = population.sample(1)
        survey = simulator.survey.with_points(flux=simulator(truth)[0].double().numpy())
    fits = side.fit_light_curves(survey, model="W22", priors=_DUST)
    print(f"Median peak S/N {np.median([(curve.flux / curve.flux_err).max() for curve in survey.curves]):.1f}")
    for name in (*population.local_names, "mu"):
        true = simulator.modulus if name == "mu" else truth[name][0].numpy()
        each = (fit.photometric if name == "mu" else fit.posterior for fit in fits)
        ranks = np.array([own.weights[own.globals[name] < at].sum() for own, at in zip(each, true, strict=True)])
        print(name, *(f"{100 * np.mean(np.abs(2 * ranks - 1) < level):.1f} %" for level in (0.683, 0.954)))
    print(sum("unreliable" in fit.diagnostics["flag"] for fit in fits), "unreliable")


def forecast(runs: str = "2") -> None:
    """A forecast of 2,000 SNe, beside the widths of whole runs on mocks of that survey."""
    options = ["experiment=cosmology", "survey.size=2000"]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        errors = side.forecast_errors(*options, folder=f"{folder}/forecast").errors
        print(f"The forecast took {time.perf_counter() - started:.0f} s.", flush=True)
        more = ["logger=disabled", "score_surveys=2"]
        whole = [side.train_run(*options, *more, f"mock.seed={n}", folder=f"{folder}/{n}") for n in range(int(runs))]
        for name, error in errors.items():
            print(name, f"{error:.4f}", *(f"{run.posterior.summary()[name]['std']:.4f}" for run in whole))


if __name__ == "__main__":
    {"peers": peers, "many": many, "faint": faint, "forecast": forecast}[sys.argv[1]](*sys.argv[2:])
