import csv
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from helpers import REFERENCE, ROOT, TINY, config_of, side, summary

from side import SideError, fit_light_curves, load_run
from side.commands.launch import CONF
from side.runs.building import build


def test_the_run_contract(tiny_run):
    folder, printed = tiny_run
    found = summary(folder)
    assert found["format"] == 1 and list(found["globals"]) == ["tau", "sigma_0", "mu_R", "sigma_R"]
    assert list(found["globals"]["tau"]) == ["mean", "std", "q025", "q16", "median", "q84", "q975"]
    rows = list(csv.DictReader((folder / "supernovae.csv").read_text().splitlines()))
    assert [row["snid"] for row in rows] == [f"mock{n}" for n in range(1, 7)]
    assert list(rows[0])[1:] == [
        f"{n}_{key}" for n in ("theta1", "delta_M", "A_V", "R_V", "mu") for key in ("mean", "std")
    ] + ["peak_mjd", "z", "z_c", "host_logmass", "hubble_residual", "hubble_residual_err"]
    assert [float(row["peak_mjd"]) for row in rows] == pytest.approx(load_run(folder).survey.each("peak_mjd"), abs=1e-4)
    assert found["sampler"]["effective_draws"] > 1000 and found["sampler"]["pareto_k"] < 0.7
    assert found["sampler"]["r_hat"] is found["sampler"]["divergences"] is None
    samples = np.load(folder / "samples.npz")
    assert samples["weight"] @ samples["tau"] == pytest.approx(found["globals"]["tau"]["mean"])
    assert "MOCK" in printed and f"{found['globals']['mu_R']['mean']:.3f}" in printed and found["truth"]["tau"] == 0.329
    assert yaml.safe_load((folder / "config.yaml").read_text()) == config_of(*TINY)
    assert json.loads((folder / "run.json").read_text())["versions"]["numpy"] == np.__version__
    assert all((folder / name).stat().st_size for name in ("metrics.csv", "figures/posterior.pdf", "report.html"))


def test_the_headline_result_on_real_data(data, tmp_path):
    side("train", "survey=csp", "score_surveys=2", "logger=disabled", f"hydra.run.dir={tmp_path}")
    assert json.loads((tmp_path / "rounds.json").read_text())["rounds"][-1]["share"] == 0.5  # there is little to gain
    reference, posterior = json.loads((REFERENCE / "csp.json").read_text()), load_run(tmp_path).posterior
    assert set(reference["globals"]) == {"tau", "mu_R", "sigma_R"}
    for name, exact in reference["globals"].items():
        found = summary(tmp_path)["globals"][name]
        assert abs(found["mean"] - exact["mean"]) < 0.15 * exact["std"] and 0.9 < found["std"] / exact["std"] < 1.1, (
            name
        )
    for name, draws in posterior.locals.items():
        mean, deviation = np.array([reference["locals"][name][snid] for snid in posterior.snids]).T
        assert np.sqrt(np.mean(((draws.mean(0) - mean) / deviation) ** 2)) < 0.15, name
        assert 0.9 < np.median(draws.std(0) / deviation) < 1.1, name

    # The SNe share their draws of the globals. With fewer than a single SN takes, R_V's widths all move by 3 %.
    fits = fit_light_curves(load_run(tmp_path).survey, tmp_path, draws=2048).supernovae()
    for name, exact in reference["locals"].items():
        mean, deviation = np.array([exact[snid] for snid in fits["snid"]]).T
        shift, widths = (
            np.sqrt(np.mean(((fits[f"{name}_mean"] - mean) / deviation) ** 2)),
            fits[f"{name}_std"] / deviation,
        )
        assert shift < 0.1 and 0.9 < np.quantile(widths, 0.05) < np.quantile(widths, 0.95) < 1.1, name


def test_a_finished_run_is_never_overwritten(tiny_run, tmp_path):
    folder = shutil.copytree(tiny_run[0], tmp_path / "run")
    before = (folder / "summary.json").stat().st_mtime_ns
    assert "already finished" in side("train", *TINY, f"hydra.run.dir={folder}").stdout
    changed = side("train", f"resume={folder}", "seed=3", ok=False).stderr
    assert "seed: 0 → 3" in changed and "survey.size" not in changed
    assert (folder / "summary.json").stat().st_mtime_ns == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("netwrok=wide", "no config group or key 'netwrok'. Did you mean network"),
        ("network=wdie", "Could not find 'network/wdie'"),
        ("+survey.visits.B_CPS=[22,3]", "Unknown band 'B_CPS'"),
        ("truncation.bounds.tau=[0.5,0.5]", "truncation.bounds.tau=[0.5, 0.5] is empty"),
        ("priors.theta1='Cauchy(0,1000)' mock.seed=1", "non-finite fluxes"),
        ("survey=snana", "survey.path is not set"),
        ("resume=nope", "nope is not a run of side"),
    ],
)
def test_bad_input_gives_a_clear_error(tmp_path, arguments, message):
    assert message in side("train", *arguments.split(), "logger=disabled", cwd=tmp_path, ok=False).stderr
    assert not list(tmp_path.iterdir())


def test_a_newer_format_is_refused(tiny_run, tmp_path):
    folder = shutil.copytree(tiny_run[0], tmp_path / "run")
    (folder / "run.json").write_text((folder / "run.json").read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(SideError, match="has format 2.*Upgrade side"):
        load_run(folder)


@pytest.mark.parametrize("path", sorted(CONF.glob("[!h]*/**/*.yaml")), ids=lambda path: str(path.relative_to(CONF)))
def test_every_option_composes_and_builds(path):
    group = str(path.parent.relative_to(CONF))
    older = ["network=additive"] * group.startswith("network/")
    needed = {"covariates": ["+priors.effects.covariates.offset=[z]"], "pantheon_salt": ["simulator.model=G26"]}
    config = config_of(
        *older, *needed.get(path.stem, ()), f"{group}=[{path.stem}]" if group == "effects" else f"{group}={path.stem}"
    )
    assert set(config) - {"mcmc"} == set(config_of())  # an experiment may also set side.mcmc's options
    config["training"]["device"], config["logger"]["mode"] = "cpu", "disabled"
    for key, block in config.items():
        if isinstance(block, dict):
            assert build(config, key) is not None


def test_the_papers_budget():
    config = config_of("experiment=paper_mock")
    config["training"]["device"] = "cpu"
    training = build(config, "training")
    assert (training.surveys, training.surveys * training.validation, training.batch_surveys) == (256_000, 6400, 128)
    assert training.rate(25 * 2000, 2000, 100) == pytest.approx(training.learning_rate / 1.5**2)
    assert (config["trainer"]["max_epochs"], config["trainer"]["accelerator"], training.budget) == (100, "cuda", 1)


@pytest.mark.parametrize(
    "command", ["train", "mcmc", "infer", "validate", "simulate", "inspect", "compare", "store", "refit", "fit_sed"]
)
def test_help_explains_each_command(command, tmp_path):
    assert f"python -m side.{command}" in side(command, "--help", cwd=tmp_path).stdout


def test_the_wheel_trains_outside_the_checkout(tiny_run, tmp_path):
    pip = [sys.executable, "-m", "pip", "-q", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, ROOT], check=True)
    subprocess.run(
        [*pip, "install", "--no-deps", "--no-index", "--target", tmp_path / "site", *tmp_path.glob("*.whl")], check=True
    )
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path / "site" / "side" / "conf") in side("train", "--info", "searchpath", **options).stdout
    side("train", *TINY, "store.limit_gb=0", "hydra.run.dir=run", **options)
    assert summary(tmp_path / "run")["globals"] == summary(tiny_run[0])["globals"]  # the same seed, the same result


def test_one_job_runs_inside_a_slurm_allocation_without_the_older_estimator(tiny_run, tmp_path):
    slurm = {"SLURM_NTASKS": "2", "SLURM_JOB_NAME": "side", "SLURM_JOB_ID": "1", "SLURM_NODELIST": "localhost"}
    slurm |= {"SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0", "PYTHONPROFILEIMPORTTIME": "1"}
    imported = side("train", *TINY, f"hydra.run.dir={tmp_path}", env=os.environ | slurm).stderr
    assert summary(tmp_path)["globals"] == summary(tiny_run[0])["globals"]
    assert "side.training.rounds" in imported and "side.legacy" not in imported
