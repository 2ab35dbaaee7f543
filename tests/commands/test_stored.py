"""Runs stored by released versions must keep opening, and giving the same posterior."""

import json
import shutil
from dataclasses import replace

import pytest
from helpers import ROOT, side, summary

from side import load_run
from side.commands.training import _same_data
from side.survey import Survey

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "name", sorted(path.parent.name for path in (ROOT / "tests" / "stored").glob("format*/samples.npz"))
)
def test_a_stored_run_opens_whole(name):
    run = load_run(ROOT / "tests" / "stored" / name)
    stored, again = run.posterior, run.infer(run.survey)
    assert stored.snids == again.snids and stored.locals.keys() == again.locals.keys()
    for parameter, found in stored.summary().items():
        assert again.summary()[parameter]["median"] == pytest.approx(
            found["median"], abs=0.05 * (found["q84"] - found["q16"])
        )
    for parameter, draws in stored.locals.items():
        assert (abs(again.locals[parameter].mean(0) - draws.mean(0)) < 0.2 * draws.std(0)).all()
    if stored.p_ia is not None:
        assert again.p_ia == pytest.approx(stored.p_ia, abs=0.01)
    if stored.distances is not None and again.distances is not None:
        assert (abs(again.distances - stored.distances) < 0.2 * stored.distances[1])[:, stored.normal].all()


@pytest.mark.parametrize("repeating", [False, True])
def test_an_interrupted_run_of_the_default_estimator_finishes_as_it_would_have(tmp_path, repeating):
    stored = ROOT / "tests" / "stored"
    folder = shutil.copytree(stored / "format-1-ratio-interrupted", tmp_path / "run")
    command = [*json.loads((folder / "run.json").read_text())["overrides"], f"hydra.run.dir={folder}"]
    side("train", *(command if repeating else [f"resume={folder}"]))
    for name, found in json.loads((stored / "format-1-ratio-interrupted.summary.json").read_text())["globals"].items():
        assert abs(summary(folder)["globals"][name]["median"] - found["median"]) < 0.02 * (found["q84"] - found["q16"])


def test_the_command_of_a_stored_run_still_recognises_it(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "format-1", tmp_path / "run")
    command = [*json.loads((folder / "run.json").read_text())["overrides"], f"hydra.run.dir={folder}"]
    assert "already finished" in side("train", *command).stdout
    assert "large_survey: (unset) → 2" in side("train", *command, "training.large_survey=2", ok=False).stderr


@pytest.mark.parametrize(
    ("mock", "column", "factor", "same"),
    [
        (True, "flux", 1 + 1e-5, True),
        (True, "flux_err", 1 + 1e-5, True),
        (True, "flux_err", 1.01, False),
        (True, "mjd", 1.0001, False),
        (False, "flux", 1, True),
        (False, "flux", 1 + 1e-5, False),
        (False, "flux_err", 1 + 1e-5, False),
    ],
)
def test_only_a_mock_may_differ_in_its_rounding(mock, column, factor, same):
    stored = Survey.open(ROOT / "tests" / "stored" / "format-1" / "survey.safetensors")
    stored = stored if mock else replace(stored, truth=None)
    found = replace(stored.with_points(**{column: stored.points(column) * factor}), truth=stored.truth)
    assert _same_data(found, stored) == same


@pytest.mark.parametrize("repeating", [False, True])
def test_an_interrupted_run_of_the_older_estimator_finishes_as_it_would_have(tmp_path, repeating):
    stored = ROOT / "tests" / "stored"
    folder = shutil.copytree(stored / "format-1-interrupted", tmp_path / "run")
    command = [*json.loads((folder / "run.json").read_text())["overrides"], f"hydra.run.dir={folder}"]
    side("train", *(command if repeating else [f"resume={folder}"]))
    for name, found in json.loads((stored / "format-1-interrupted.summary.json").read_text())["globals"].items():
        assert abs(summary(folder)["globals"][name]["median"] - found["median"]) < 0.1 * (found["q84"] - found["q16"])
    if not repeating:
        side("infer", f"run={folder}", "mock.seed=1", f"hydra.run.dir={tmp_path / 'other'}")
        side("validate", f"run={folder}", "simulations=16", "near=0", "calibration=0")
        assert "learned its priors" in side("refit", f"run={folder}", cwd=tmp_path, ok=False).stderr


def test_former_modules_still_import():
    from side.inference.losses import Binary
    from side.inference.rounds import read_rounds
    from side.inference.training import Training
    from side.run import load_run as former
    from side.simulator.mock import Mock

    assert Mock().enabled and former is load_run and Training(focus=0.2).light_curves == 5_000_000
    assert Binary().negatives == 1 and read_rounds(ROOT) == []
