"""Every command with a SALT model."""

import csv
import json
import shutil

import pytest
from helpers import TINY, side, summary

from side import load_run
from side.survey.readers.snana_text import write_snana

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(invented, tmp_path_factory):
    """A run whose model's folder is gone."""
    folder = tmp_path_factory.mktemp("salt_run")
    options = ["survey=lsst", *TINY, "survey.size=12", f"simulator.model={shutil.copytree(invented, folder / 'model')}"]
    side("train", *options, f"hydra.run.dir={folder / 'run'}")
    shutil.rmtree(folder / "model")
    return folder / "run"


def test_a_run_has_salts_globals_and_fits_other_supernovae(run, tmp_path):
    found = summary(run)
    for name in ("alpha", "colour_mean", "colour_width", "colour_beta", "M_offset"):
        assert abs(found["globals"][name]["mean"] - found["truth"][name]) < 4 * found["globals"][name]["std"]
    assert "Guy2007" in (run / "paper" / "references.bib").read_text()
    for curve in load_run(run).survey.curves[:3]:
        write_snana(tmp_path / "files" / f"{curve.snid}.dat", curve)
    side("fit", f"population={run}", f"survey.path={tmp_path / 'files'}", "plot=1", f"hydra.run.dir={tmp_path}")
    assert len((tmp_path / "salt.FITRES").read_text().splitlines()) == 4
    assert "c_int_mean" in next(csv.DictReader((tmp_path / "supernovae.csv").open()))


def test_simulating_and_training_the_sed(invented, tmp_path):
    options = ["survey=lsst", "survey.size=3", f"simulator.model={invented}"]
    side("simulate", *options, "figures=false", f"hydra.run.dir={tmp_path / 'mock'}")
    assert "c_int" in (tmp_path / "mock" / "truth.csv").read_text()
    assert "BayeSN models only" in side("fit_sed", *options, f"hydra.run.dir={tmp_path / 'sed'}", ok=False).stderr


@pytest.mark.long
def test_the_other_commands(run, invented, tmp_path):
    side(
        "refit",
        f"run={run}",
        "effects=[cosmology,stretch,sed]",
        "priors.effects.cosmology.w=-1",
        "priors.A_V=0",
        f"hydra.run.dir={tmp_path / 'a'}",
    )
    assert "tau" not in summary(tmp_path / "a")["globals"]
    side("distances", f"run={tmp_path / 'a'}", "nodes=[0.1,0.3,0.6]", f"hydra.run.dir={tmp_path / 'b'}")
    side("validate", f"run={run}", "simulations=24")
    assert "alpha" in json.loads((run / "validation.json").read_text())["pulls"]
    options = ["survey=lsst", "survey.size=4", f"simulator.model={invented}", "mcmc.draws=20", "mcmc.warmup=20"]
    side("mcmc", *options, "mcmc.processes=1", f"hydra.run.dir={tmp_path / 'c'}")
    assert "alpha" in summary(tmp_path / "c")["globals"]


@pytest.mark.long
def test_selection_contaminants_and_redshifts(invented, template, tmp_path):
    options = ["survey=lsst", *TINY, "survey.size=12", f"simulator.model={invented}", "survey.spectroscopic=0.7"]
    options += ["effects=[cosmology,stretch,photo_z,contaminants,calibration]", "priors.effects.cosmology.w=-1"]
    options += [f"priors.effects.contaminants.templates=[{template}]", "priors.effects.contaminants.shares=null"]
    options += ["survey.selection={band:i,limit:24,width:0.3,peak:true}", "priors.effects.stretch.skew='Normal(0,0.3)'"]
    side("train", *options, "+mock.truth.theta1_skew=-0.3", f"hydra.run.dir={tmp_path}")
    assert {"theta1_skew", "contamination", "alpha"} <= summary(tmp_path)["globals"].keys()
