"""python -m benchmarks.salt CASE ...: SALT against the release's fits, another code's mocks, and sncosmo's speed.

release            the plain fits of Pantheon+'s light curves against its own mB, x1 and c
snana FOLDER ...   SNANA's mocks, whose every true value is known, with the plain normal and its Laplace approximation
whole FOLDER ...   the same from whole runs
speed              the simulator beside sncosmo's and jax-snana's
"""

import gzip
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import sncosmo
from astropy.io import fits
from astropy.table import Table

import side
from benchmarks.common import ROOT, config_of, python_for
from benchmarks.peer import jax_snana
from benchmarks.snana_mock import samples
from benchmarks.turns import in_turns, turn
from side.fitting.fitres import salt_fits
from side.fitting.population import KnownPopulation
from side.inference.centring import centred
from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.runs.building import build, read_model
from side.runs.folder import is_finished
from side.simulator import Simulator
from side.summaries.summariser import Summariser
from side.survey.download import fetch
from side.survey.overrides import SURVEY_IDS
from side.survey.pantheon import published
from side.threads import one_core

MODEL = (
    "survey=joint simulator.model=SALT2 simulator.model_errors=false simulator.dust_law=CCM89"
    " simulator.milky_way_law=CCM89 survey.sigma_pec=0 survey.redshift=[0.01,0.6] survey.peaks=given"
    " survey.reject_flags=0 priors.delta_t='Normal(0,1)' priors.bounds.R_V=[0.4,100] priors.mu_R='Uniform(0.5,5)'"
    " effects=[cosmology,mass_split,stretch,survey_populations,lensing,calibration]"
    " priors.effects.cosmology.w=-1 priors.effects.calibration.sigma=0.01 store.limit_gb=0"
)
"""The mocks' own kcor files are not at hand, and the ones that stand in differ by about 0.01 mag in a band."""
_SURVEYS, _USUAL = 32, {"tau": 0.2, "sigma_0": 0.1}
TRUTH = {"omega_m": 0.3, "alpha": 0.145, "colour_beta": 2.0, "colour_mean": -0.084, "colour_width": 0.042}


def release() -> None:
    table = Table.read(published("Pantheon+SH0ES.dat")[0], format="ascii")
    rows = {(str(row["CID"]), int(row["IDSURVEY"])): row for row in table}
    config = config_of("survey=pantheon", "survey.add=[snls,sdss]", "survey.phase=[-15,45]", "survey.error_floor=0")
    survey = build(config, "survey").load(Simulator("SALT2").model.wavelength_range)
    own = Table(salt_fits(KnownPopulation.published(Simulator("SALT2"), survey, {}, None, 0), survey))
    own = own[[(row["CID"], row["IDSURVEY"]) in rows and not row["ERRFLAG_FIT"] for row in own]]
    for label, number in {"all": None, **SURVEY_IDS}.items():
        if len(part := own if number is None else own[own["IDSURVEY"] == number]):
            theirs = [rows[row["CID"], row["IDSURVEY"]] for row in part]
            for key in ("mB", "x1", "c"):
                miss, ratio = (
                    part[key] - [row[key] for row in theirs],
                    part[f"{key}ERR"] / [r[f"{key}ERR"] for r in theirs],
                )
                scatter = 1.48 * np.median(np.abs(miss - np.median(miss)))
                print(
                    f"{label} ({len(part)}) {key}: {np.median(miss):+.4f}, scatter {scatter:.4f}, errors"
                    f" x{np.median(ratio):.2f}"
                )


def _plain(folder: Path) -> Posterior:
    simulator, population = read_model(config_of(*MODEL.split(), samples(folder)))
    flux = simulator.survey.points("flux")
    estimator = centred(Integrated(Summariser(simulator, population), population), flux, 0)
    return replace(estimator.posterior(flux, 2048, 200, rough=True), peak_mjd=simulator.survey.each("peak_mjd"))


def _whole(folder: Path) -> Posterior:
    run = ROOT / "outputs" / "salt" / folder.name
    result = side.load_run(run) if is_finished(run) else side.train_run(*MODEL.split(), samples(folder), folder=run)
    print(result.facts["sampler"])
    return result.posterior


def on_mocks(analyse: Callable[[Path], Posterior], *folders: str) -> None:
    found = []
    for folder in (Path(name).resolve() for name in folders):
        started, posterior = time.perf_counter(), analyse(folder)
        summary, own = posterior.summary(), posterior.table()
        found.append([[summary[name][key] for key in ("mean", "std")] for name in TRUTH])
        print(f"{folder.name}, in {time.perf_counter() - started:.0f} s: {np.round(found[-1], 4).tolist()}")
        heads = [row for path in folder.glob("*/*HEAD*") for row in fits.getdata(path, 1)]
        by_name = defaultdict(list)  # a number may be that of an SN in each sample
        for row in heads:
            by_name[row["SNID"].strip()].append(row)
        pairs = zip(own["snid"], own["peak_mjd"], strict=True)
        rows = [
            min(by_name[snid.rpartition("_")[2]], key=lambda row: abs(row["PEAKMJD"] - peak)) for snid, peak in pairs
        ]
        for name, key in (("theta1", "SIM_SALT2x1"), ("A_V", "SIM_AV"), ("c_int", "SIM_SALT2c")):
            pulls = (own[f"{name}_mean"] - [row[key] for row in rows]) / own[f"{name}_std"]
            print(f"  pulls of {name}: {pulls.mean():+.2f}, width {pulls.std():.2f}", flush=True)
    for (name, truth), (means, errors) in zip(TRUTH.items(), np.transpose(found, (1, 2, 0)), strict=True):
        print(f"{name}: {means.mean():.4f} ± {np.linalg.norm(errors) / len(errors):.4f}, for a true {truth}")


def speed() -> None:
    """Foundation's light curves, each with its own parameters and date of peak, on one core."""
    simulator, population = read_model(
        config_of("survey=foundation", "simulator.model=SALT3", "priors.delta_t='Normal(0,1)'")
    )
    survey = simulator.survey
    bands = {k: sncosmo.Bandpass(b.wavelength, b.transmission, name=k) for k, b in survey.bands.items()}
    with tempfile.TemporaryDirectory() as folder:  # sncosmo reads no zipped files
        for path in (path for path in fetch("salt/SALT3.DOVEKIE") if path.suffix == ".gz"):
            (Path(folder) / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
        unused = dict.fromkeys(("lcrv11file", "lcrv01file"), "salt3_lc_variance_0.dat")  # no flux needs these
        dust = {"effects": [sncosmo.F99Dust(), sncosmo.F99Dust()], "effect_names": ["host", "mw"]}
        model = sncosmo.Model(sncosmo.SALT3Source(folder, **unused), **dust, effect_frames=["rest", "obs"])

    def theirs() -> None:
        for curve in survey.curves:
            model.set(z=curve.z, t0=curve.peak_mjd, x1=0.5, c=0.05, hostebv=0.1, mwebv=curve.mwebv)
            model.bandflux([bands[name] for name in curve.band], curve.mjd, 27.5, "ab")

    python = python_for("3.12") or sys.exit("jax-snana needs Python 3.12, which was not found on PATH or in pyenv.")
    with jax_snana(python, survey, fetch("salt/SALT3.DOVEKIE")[0].parent) as other:
        calls = {"side": lambda: turn(lambda: simulator(population.sample(_SURVEYS, _USUAL))) / _SURVEYS}
        turns = in_turns(
            calls | {"sncosmo": lambda: turn(theirs), "jax-snana": lambda: other.turn("simulate")}, turns=3
        )
    print(f"ms a survey of {len(survey)} SNe:", {name: round(1e3 * np.median(own), 2) for name, own in turns.items()})


if __name__ == "__main__":
    cases = {"release": release, "speed": speed, "snana": partial(on_mocks, _plain), "whole": partial(on_mocks, _whole)}
    with one_core():
        cases[sys.argv[1]](*sys.argv[2:])
