"""A function for each command, so that a whole analysis can run in a notebook.

Each takes its command's own KEY=VALUE options as strings, and writes the same files. `folder` says where, in the place
of hydra.run.dir. Without it, they go under outputs/. A `run` is a finished run or its folder.
"""

from pathlib import Path
from typing import Any

from astropy.table import Table
from hydra.core.override_parser.types import Quote, QuotedString

import side.alternatives
import side.distances
import side.fit_sed
import side.forecast
import side.infer
import side.inspect
import side.mcmc
import side.refit
import side.simulate
import side.train
import side.validate
from side.commands.arguments import OLDER_KEYS, REFIT_BLOCKS, TRAINING_KEYS
from side.commands.forecasting import Forecast
from side.commands.launch import call
from side.commands.sed_fitting import MODEL_FILE
from side.cosmology.shifts import Alternatives
from side.files import read_csv, read_json
from side.runs.result import Result, open_result
from side.runs.run import Run, load_run

Folder = str | Path | None
# Each result is opened with trust, since its job has just built or vetted that very config.


def _folder(run: Result | str | Path) -> Path:
    return run.folder if isinstance(run, Result) else Path(run).expanduser()


def _of(run: Result | str | Path, options: tuple[str, ...]) -> tuple[str, ...]:
    return (f"run={QuotedString(str(_folder(run)), Quote.double).with_quotes()}", *options)


def inspect_survey(*options: str, folder: Folder = None) -> Table:
    """side.inspect: what is read and kept of a survey, as the table of survey.csv. Any problem is a `SideError`."""
    rows = read_csv(call("inspect", side.inspect.inspect, options, folder, ignored=TRAINING_KEYS)[0] / "survey.csv")
    numeric = ("z", "z_c", "mwebv", "peak_mjd", "n_read", "n_kept", "host_logmass")
    return Table({k: [float(row[k] or "nan") if k in numeric else row[k] for row in rows] for k in rows[0]})


def simulate_survey(*options: str, folder: Folder = None) -> Path:
    """side.simulate: write a mock survey as SNANA files, and return their folder."""
    return call("simulate", side.simulate.simulate, options, folder, ignored=TRAINING_KEYS)[0]


def forecast_errors(*options: str, folder: Folder = None) -> Forecast:
    """side.forecast: the expected errors of a planned survey."""
    return call("forecast", side.forecast.forecast, options, folder, ignored=TRAINING_KEYS)[1]


def train_run(*options: str, folder: Folder = None) -> Run:
    """side.train: train on a survey, as in `train_run("survey=csp", "network=wide")`. A finished folder is reopened."""
    return load_run(call("train", side.train.train, options, folder, OLDER_KEYS)[0], True)


def refit_run(run: Result | str | Path, *options: str, folder: Folder = None) -> Run:
    """side.refit: other priors, effects, SNe, samples or bands, without training."""
    return load_run(call("refit", side.refit.refit, _of(run, options), folder, REFIT_BLOCKS)[0], True)


def export_distances(run: Result | str | Path, *options: str, folder: Folder = None) -> Result:
    """side.distances: distances at redshift nodes. The result's folder holds distances.dataset."""
    return open_result(call("distances", side.distances.distances, _of(run, options), folder, REFIT_BLOCKS)[0], True)


def try_alternatives(run: Result | str | Path, *options: str, folder: Folder = None) -> Alternatives:
    """side.alternatives: how far other calibrations, cuts and samples move a run's results."""
    return call("alternatives", side.alternatives.alternatives, _of(run, options), folder)[1]


def apply_run(run: Result | str | Path, *options: str, folder: Folder = None) -> Result:
    """side.infer: a run applied to other photometry on its cadence."""
    return open_result(call("infer", side.infer.infer, _of(run, options), folder)[0], True)


def validate_run(run: Result | str | Path, *options: str) -> dict[str, Any]:
    """side.validate: a run's pulls and coverage on fresh simulations, as the content of validation.json."""
    call("validate", side.validate.validate, _of(run, options), _folder(run))
    return read_json(_folder(run) / "validation.json")


def run_mcmc(*options: str, folder: Folder = None) -> Result:
    """side.mcmc: the exact posterior by NUTS."""
    return open_result(call("mcmc", side.mcmc.mcmc, options, folder, ignored=TRAINING_KEYS)[0], True)


def train_sed(*options: str, folder: Folder = None) -> Path:
    """side.fit_sed: train a BayeSN model, and return the path of its BAYESN.YAML."""
    return call("fit_sed", side.fit_sed.fit_sed, options, folder, ignored=TRAINING_KEYS)[0] / MODEL_FILE
