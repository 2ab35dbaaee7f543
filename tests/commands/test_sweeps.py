import csv
import json
import os
import sys
from pathlib import Path

import pytest
import yaml
from helpers import TINY, side, summary, wandb_records

from side.training.store import Store

pytestmark = pytest.mark.slow

WITH_WANDB = [argument for argument in TINY if not argument.startswith("logger")]
BOX = ["truncation.bounds.tau=[0.1,1.2]", "truncation.bounds.sigma_0=[0.01,0.3]", "truncation.bounds.sigma_R=[0,3]"]


def logged(job):
    """What reached a job's one wandb run."""
    (path,) = job.glob("wandb/offline-run-*/*.wandb")
    records = wandb_records(path)

    def of(kind):
        return [getattr(record, kind) for record in records if record.WhichOneof("record_type") == kind]

    def items(updates):
        return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in updates}

    (run,), (end,) = of("run"), of("exit")
    found = {"name": run.display_name, "group": run.run_group, "id": run.run_id, "status": end.exit_code}
    found |= {"config": items(run.config.update), "history": [items(row.item) for row in of("history")]}
    return found | {"summary": items(item for row in of("summary") for item in row.update), "artifacts": of("artifact")}


def table(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))


def test_each_job_of_a_sweep_has_its_own_wandb_run(tmp_path):
    result = side("train", "-m", "network=default,wide", *WITH_WANDB, f"hydra.sweep.dir={tmp_path}")
    runs = [logged(tmp_path / job) for job in "01"]
    assert runs[0]["id"] != runs[1]["id"] and runs[0]["group"] == runs[1]["group"] != ""
    for job, run, name, width in zip("01", runs, ("default", "wide"), (128, 256), strict=True):
        assert f"network={name}" in run["name"] and run["status"] == 0
        assert run["config"]["network"]["head"]["width"] == width and "${" not in json.dumps(run["config"])
        losses = [row for row in run["history"] if "validation/loss" in row]
        assert [(row["round"], row["step"]) for row in losses] == [(1, 10), (1, 20), (1, 30), (2, 50), (2, 70), (2, 90)]
        assert losses[-1]["bounds/mu_R/low"] == summary(tmp_path / job)["box"]["mu_R"][0]
        assert run["summary"]["tau/mean"] == summary(tmp_path / job)["globals"]["tau"]["mean"]
        assert run["summary"]["bias/tau"] == summary(tmp_path / job)["bias"]["tau"]["mean"]
        assert run["summary"]["warnings"] == summary(tmp_path / job)["warnings"]
        media = {key.split(".")[0] for row in run["history"] for key in row}
        assert {"supernovae", "figures/posterior", "figures/training"} <= media
        (model,) = (artifact for artifact in run["artifacts"] if artifact.type == "model")
        assert "network.safetensors" in [entry.path for entry in model.manifest.contents]
    rows = table(tmp_path)
    assert {row["overrides"] for row in rows} == {"network=default", "network=wide"}
    assert (tmp_path / "sweep.png").exists() and "Ranked by" in result.stdout and result.stdout.count("wandb sync") == 2


def test_a_failed_job_does_not_take_the_others_with_it(tmp_path):
    arguments = ["-m", "+network.head.activation=bogus,silu", *WITH_WANDB, f"hydra.sweep.dir={tmp_path}"]
    printed = side("train", *arguments, ok=False).stderr
    assert "Job 0 failed: network: activation=bogus" in printed
    failed, good = (logged(tmp_path / job) for job in "01")
    assert (failed["status"], good["status"]) == (1, 0) and not failed["history"] and good["history"]
    log = (tmp_path / "0" / "train.log").read_text()
    assert "Traceback" in log and "bogus" in log
    assert [(row["job"], row["status"] == "failed") for row in table(tmp_path)] == [("1", False), ("0", True)]


@pytest.mark.long
def test_parallel_jobs_fill_one_store(tiny_run, tmp_path):
    options = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", f"store.folder={tmp_path / 'store'}"]
    side("train", "-m", "truncation.threshold=0.0001,0.05", *TINY, *options, f"hydra.sweep.dir={tmp_path / 'sweep'}")
    assert summary(tmp_path / "sweep" / "0")["globals"] == summary(tiny_run[0])["globals"]
    shards = list((tmp_path / "store").glob("*.shard"))
    assert len(shards) == 8  # two rounds of two jobs, each with its held-out set
    for path in shards:
        Store(tmp_path / "store").get(path.stem, pytest.fail)
    side("store", "clear=true", options[-1], cwd=tmp_path)
    assert not list((tmp_path / "store").glob("*.shard"))


@pytest.mark.long
def test_a_sweep_over_explicit_bounds(tmp_path):
    options = ["truncation=explicit", f"hydra.sweep.dir={tmp_path}"]
    side("train", "-m", "truncation.bounds.tau=[0.6,0.9],[0.01,30]", *options, *TINY, "truncation.max_rounds=1")
    assert [summary(tmp_path / job)["box"]["tau"] for job in "01"] == [[0.6, 0.9], [0.01, 30]]
    assert "tau presses on the lower edge" in summary(tmp_path / "0")["warnings"][0] and len(table(tmp_path)) == 2


@pytest.mark.long
def test_a_slurm_job_that_runs_out_of_time_is_requeued_and_resumes(tiny_run, tmp_path):
    (tools := tmp_path / "bin").mkdir()
    for name in ("sbatch", "srun", "scontrol", "sacct", "scancel"):
        (tools / name).write_text(
            f'#!/bin/sh\nexec "{sys.executable}" "{Path(__file__).with_name("slurm.py")}" {name} "$@"\n'
        )
        (tools / name).chmod(0o755)
    job = tmp_path / "sweep" / "0"
    environment = os.environ | {"PATH": f"{tools}:{os.environ['PATH']}", "STAND_IN": str(tools)}
    environment["SIGNAL_AT"] = str(job / "round-2.ckpt")
    side("train", "-m", "hydra/launcher=slurm", *TINY, f"hydra.sweep.dir={job.parent}", env=environment)
    assert (tools / "requeues").read_text() == "requeue 7\n" and "Continuing the run" in (job / "train.log").read_text()
    assert summary(job)["globals"] == summary(tiny_run[0])["globals"]


@pytest.mark.long
def test_optuna_minimises_the_objective(tmp_path):
    side(
        "train",
        "-m",
        "experiment=optuna",
        "hydra.sweeper.n_trials=2",
        *TINY,
        "truncation.max_rounds=1",
        f"hydra.sweep.dir={tmp_path}",
    )
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())["best_value"]
    assert best == min(summary(tmp_path / job)["objective"] for job in "01")


@pytest.mark.long
def test_two_processes_agree_with_one(tmp_path):
    longer = ["survey.size=20", "training.surveys=256", "truncation.max_rounds=1"]
    side("train", "-m", "trainer=default,ddp", *WITH_WANDB, *BOX, *longer, f"hydra.sweep.dir={tmp_path}")
    assert sorted(path.name for path in tmp_path.iterdir() if path.is_dir()) == ["0", "1"]
    one, two = (summary(tmp_path / job)["globals"] for job in "01")
    assert one != two and sum("validation/loss" in row for row in logged(tmp_path / "1")["history"]) == 3
    for name, found in one.items():
        assert abs(two[name]["mean"] - found["mean"]) < 0.15 * found["std"], name
        assert 0.9 < two[name]["std"] / found["std"] < 1.1, name
