"""What a new user types."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT, config_of, side, summary
from hydra import initialize_config_dir

from side.commands import older
from side.commands.arguments import CONF, OLDER_KEYS, admitting, check_keys, key_of, mended
from side.errors import SideError
from side.runs.building import build
from side.runs.folder import flatten


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("priors.mu_R=Normal(3,0.5)", "Normal(3,0.5)"),
        ("priors.mu_R=Uniform(low=2, high=4)", "Uniform(low=2, high=4)"),
        ('priors.mu_R="Normal(3, 0.5)"', "Normal(3, 0.5)"),
        ("survey.exclude=2005A,2006X", ["2005A", "2006X"]),
        ("survey.exclude=[2005A,2006X]", ["2005A", "2006X"]),
        ("survey.path=my data (v2)/set [1]", "my data (v2)/set [1]"),
        ("survey.path=données/a=b", "données/a=b"),
        ("survey.path=[old (1),new]", ["old (1)", "new"]),
        ("survey.overrides=peaks,v2.csv", "peaks,v2.csv"),
    ],
)
def test_a_value_is_taken_as_it_was_meant(typed, value):
    assert flatten(config_of("survey=snana", mended(typed, sweeping=False)))[key_of(typed)] == value


def test_a_sweep_keeps_its_commas():
    assert mended("survey.exclude=2005A,2006X", True) == "survey.exclude=2005A,2006X"
    assert mended("priors.tau=Normal(3,1),0.3", True) == 'priors.tau="Normal(3,1)",0.3'
    assert mended("seed=range(1,3)", True) == "seed=range(1,3)"


@pytest.mark.parametrize(
    ("typed", "cure"),
    [
        ("survey.path=foo", "survey.path is a key of survey=snana"),
        ("survey.pth=x", "Did you mean path"),
        ("survey=snana survey.pth=x", "Did you mean path"),
        ("training.budgte=2", "Did you mean budget"),
        ("network.haed.width=2", "Did you mean head"),
        ("priors.effects.calibration.sigma=0.1", r"effects=\[calibration\]"),
        ("trainer.precision=64", r"write \+trainer.precision"),
    ],
)
def test_an_unknown_key_gets_its_real_cure(typed, cure):
    with pytest.raises(SideError, match=cure):
        check_keys("train", typed.split())


def test_a_file_is_no_run_to_resume(tiny_run, tmp_path):
    message = side("train", f"resume={tiny_run[0]}/summary.json", cwd=tmp_path, ok=False).stderr
    assert f"Give its folder, {tiny_run[0]}" in message and not list(tmp_path.iterdir())


def test_the_package_lists_its_commands():
    printed = subprocess.run([sys.executable, "-m", "side"], capture_output=True, text=True, check=True).stdout
    commands = [path.stem for path in (ROOT / "side").glob("[!_]*.py") if "launch(" in path.read_text()]
    assert len(commands) == 14 and all(f"python -m side.{name} " in printed for name in commands)


def test_with_one_supernova_quantiles_lead_and_the_prior_is_named(tmp_path):
    options = ["survey.size=1", "training.budget=0.02", "trainer.max_epochs=1", "logger=disabled", "score_surveys=2"]
    printed = side("train", *options, f"hydra.run.dir={tmp_path}").stdout
    (line,) = (line for line in printed.splitlines() if line.startswith("sigma_0 "))
    assert f"median {summary(tmp_path)['globals']['sigma_0']['median']:.3f} +" in line and "±" not in line
    assert "sigma_0" in summary(tmp_path)["prior_dominates"] and "the prior dominates" in printed


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("training.focus=0.2", "network=additive training.focus=0.2"),
        ("network/summariser=pooled", "network=additive network/summariser=pooled"),
        ("network/loss=binary experiment=quick", "network=additive network/loss=binary experiment=quick"),
        ("network=wide network.local_ratio.depth=2", "network=additive_wide network.local_ratio.depth=2"),
        (
            "training.focus=0 training.learning_rate=0.001",
            "network=additive training.focus=0 training.learning_rate=0.001",
        ),
        ("network.head.width=32", "network.head.width=32"),
    ],
)
def test_a_key_of_the_older_estimator_selects_it(typed, meant, tmp_path, monkeypatch, caplog):
    config, expected = config_of(*admitting(typed.split(), OLDER_KEYS)), config_of(*meant.split())
    monkeypatch.setattr(older, "overridden_keys", lambda: [key_of(text) for text in typed.split()])
    monkeypatch.setattr(older, "chosen", lambda group: "wide" if "network=wide" in typed else "default")
    with initialize_config_dir(str(CONF), version_base="1.3"), caplog.at_level("INFO"):
        assert older.with_older_estimator(config, tmp_path) == expected
    assert build(expected, "network") and len(caplog.records) == (typed != meant)


@pytest.mark.parametrize(("options", "said"), [([], True), (["--extra-index-url", "a/cpu"], False)])
def test_installing_says_first_that_torch_may_be_large(options, said):
    bare = [sys.executable, "-S", ROOT / "scripts" / "torch_notice.py", *options]  # -S hides the installed torch
    printed = subprocess.run(bare, capture_output=True, text=True, check=True, env={"PATH": os.environ["PATH"]}).stdout
    assert ("several GB" in printed and "pytorch.org" in printed) == (said and sys.platform == "linux")
    plan = subprocess.run(
        ["make", "-nB", "install", "PIP_ARGS=--mine"], cwd=ROOT, capture_output=True, text=True
    ).stdout
    assert plan.index("torch_notice.py --mine") < plan.index("pip install --mine")
