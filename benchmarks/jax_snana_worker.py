"""Times jax-snana's BayeSN fits and its compiled simulator. It runs in its own environment, and is given SURVEY.npz.

With the folder of a SALT model as well, it times only the simulator, with that model.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax_snlc_core
import numpy as np
import pandas as pd
import yaml
from jax_snlc_fit import LightCurveFitter
from jax_snlc_sim import prepare
from jax_snlc_sim.run import build_sbi_pipeline

from benchmarks.turns import serve

DATA = Path(jax_snlc_core.__file__).parent / "data"
survey = dict(np.load(sys.argv[1]))
photometry = pd.DataFrame({key: survey[key] for key in ("mjd", "band", "flux", "flux_err")} | {"snid": survey["owner"]})
objects = pd.DataFrame({"redshift": survey["z"], "mwebv": survey["mwebv"], "peakmjd": survey["peak_mjd"]})
objects = objects.rename_axis("snid").reset_index()
salt = sys.argv[2] if len(sys.argv) > 2 else None
fitter = None if salt else LightCurveFitter("BAYESN.W22")


def fit() -> object:
    return fitter and fitter.fit(photometry, objects=objects, zp=27.5, progress=False)


def simulator(folder: Path) -> object:
    """Its simulator on the same dates, bands and redshifts. It names a band by its last letter."""
    os.environ["SNDATA_ROOT"] = str(folder)
    (folder / "SURVEY.DEF").write_text("SURVEY: FOUNDATION 150\n")
    known = yaml.safe_load((DATA / "calibration" / "filters.yaml").read_text())
    filters = {f"PS1-{letter}": known["filters"][f"{letter}_PS1"] for letter in "griz"}
    for entry in (*filters.values(), *known["standards"].values()):
        entry["path"] = str(DATA / "calibration" / entry["path"])
    (folder / "filters.yaml").write_text(yaml.safe_dump(known | {"filters": filters}))
    lines = [
        "DOCUMENTATION:",
        "DOCUMENTATION_END:",
        "SURVEY: FOUNDATION  FILTERS: griz",
        "PIXSIZE: 0.25",
        "BEGIN LIBGEN",
    ]
    for s, own in photometry.groupby("snid"):
        facts = objects.iloc[s]
        lines += [f"LIBID: {s + 1}", f"RA: 10 DEC: 10 NOBS: {len(own)} MWEBV: {facts.mwebv}"]
        lines.append(f"REDSHIFT: {facts.redshift} PEAKMJD: {facts.peakmjd}")
        lines += [
            f"S: {row.mjd} {i} {row.band[0]} 1 1 30 2 0 0 30 0.005 99" for i, row in own.sort_values("mjd").iterrows()
        ]
        lines.append(f"END_LIBID: {s + 1}")
    (folder / "cadence.simlib").write_text("\n".join([*lines, "END_OF_SIMLIB:", ""]))
    settings = {
        "GENVERSION": "BENCH",
        "GENSOURCE": "RANDOM",
        "GENMODEL": DATA / "models" / "BAYESN.W22",
        "GENMODEL_MSKOPT": 1,
        "GENSIGMA_MWEBV_RATIO": 0,
        "OPT_MWEBV": 1,
        "GENFILTERS": "griz",
        "KCOR_FILE": folder / "filters.yaml",
        "SIMLIB_FILE": folder / "cadence.simlib",
        "USE_SIMLIB_REDSHIFT": 1,
        "USE_SIMLIB_PEAKMJD": 1,
        "NGENTOT_LC": len(objects),
        "DNDZ": "POWERLAW 2.6e-5 1.5",
        "GENRANGE_REDSHIFT": "0.005 0.2",
        "GENRANGE_PEAKMJD": "50000 70000",
        "GENRANGE_TREST": "-19 60",
        "GENPEAK_THETA": 0,
        "GENSIGMA_THETA": "1 1",
        "GENRANGE_THETA": "-4 4",
        "GENPEAK_RV": 3,
        "GENSIGMA_RV": "0.5 0.5",
        "GENRANGE_RV": "1.2 6",
        "GENTAU_AV": 0.3,
        "GENRANGE_AV": "0 5",
        "RANSEED": 1,
    }
    if salt:
        settings = {key: value for key, value in settings.items() if "THETA" not in key and key != "GENMODEL_MSKOPT"}
        settings |= {"GENMODEL": salt, "GENPEAK_SALT2ALPHA": 0.14, "GENPEAK_SALT2BETA": 2.1, "GENRANGE_TREST": "-19 49"}
        for name, (width, reach) in {"x1": (1, 3), "c": (0.05, 0.3)}.items():
            settings |= {f"GENPEAK_SALT2{name}": 0, f"GENSIGMA_SALT2{name}": f"{width} {width}"}
            settings[f"GENRANGE_SALT2{name}"] = f"{-reach} {reach}"
    (folder / "sim.input").write_text("".join(f"{key}: {value}\n" for key, value in settings.items()))
    return prepare(str(folder / "sim.input"), batch_size=len(objects))


started = time.perf_counter()
fit()
first_fit = time.perf_counter() - started
with tempfile.TemporaryDirectory() as scratch:
    pipeline, key = jax.jit(build_sbi_pipeline(simulator(Path(scratch)))), jax.random.PRNGKey(0)
    jax.block_until_ready(pipeline(key))
serve(
    {"version": jax_snlc_core.__version__, "jax": jax.__version__, "first_fit_seconds": first_fit},
    {"fit": fit, "simulate": lambda: jax.block_until_ready(pipeline(key))},
)
