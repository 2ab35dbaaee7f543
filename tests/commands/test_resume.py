from pathlib import Path

import forked
import pytest
import torch
from helpers import TINY, side, summary

from side.errors import SideError
from side.training.loop import _Checkpoints

pytestmark = pytest.mark.slow

BREAKS = [
    ("SIGKILL", ".shard", 1, -9),  # simulating
    ("SIGKILL", "round-1.ckpt", 2, -9),  # writing a checkpoint
    ("SIGINT", "step", 15, 130),  # in an epoch of the first round
    ("full", "rounds.json", 1, 1),  # between rounds
    ("SIGTERM", "step", 50, 143),  # in the last epoch of the final round
    ("SIGKILL", "summary.json", 1, -9),  # writing the results
]


def test_a_run_broken_at_every_stage_resumes_to_the_uninterrupted_result(tiny_run, tmp_path):
    folder = tmp_path / "run"
    arguments = [*TINY, f"hydra.run.dir={folder}", f"store.folder={tmp_path / 'store'}"]
    for how, where, count, status in BREAKS:
        result = forked.run("commands.interrupt", [how, where, str(count), *arguments], 300)
        assert result.returncode == status and "Traceback" not in result.stderr, result.stderr
        assert how == "SIGKILL" or f"python -m side.train resume={folder}" in result.stderr
        assert not (folder / "summary.json").exists()
        for path in folder.glob("*.ckpt"):
            assert torch.load(path, weights_only=True)["format"] == 1
        arguments = [f"resume={folder}"]
    side("train", *arguments)
    assert summary(folder)["globals"] == summary(tiny_run[0])["globals"]
    for name in ("supernovae.csv", "metrics.csv"):
        assert (folder / name).read_text() == (tiny_run[0] / name).read_text()
    assert not list(folder.glob(".*.partial"))


def test_a_checkpoint_that_holds_objects_is_not_unpickled(tmp_path):
    torch.save({"format": 1, "object": Path("x")}, tmp_path / "round-1.ckpt")
    with pytest.raises(SideError, match="is damaged or is not side's checkpoint"):
        _Checkpoints().load_checkpoint(tmp_path / "round-1.ckpt")


def test_training_stops_early_and_keeps_the_best_weights_across_a_resume(tmp_path, monkeypatch):
    from helpers import mock_model, train

    from side.legacy.learner import Learner, Training
    from side.legacy.rounds import read_rounds

    model, box = mock_model(), {"tau": [0.1, 1], "sigma_0": [0.02, 0.3], "mu_R": [2, 4], "sigma_R": [0, 2]}
    options = {"epochs": 20, "steps_per_epoch": 10, "light_curves": 6000, "patience": 2, "correction": 0}
    weights, original = {}, Learner.on_train_epoch_start

    def start(learner):
        first = learner.current_epoch not in weights
        weights[learner.current_epoch] = learner.network.head.layers[0].weight.detach().clone()
        if learner.current_epoch == 3 and first:
            raise KeyboardInterrupt
        original(learner)

    monkeypatch.setattr(Learner, "on_train_epoch_start", start)
    monkeypatch.setattr(Training, "rate", lambda self, step, *_: 0.003 if step < 20 else 0.1 * (step < 22))
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, *model, box, **options)
    network = train(tmp_path, *model, box, **options).network
    assert len(read_rounds(tmp_path)[0]["history"]) == 4
    assert network.head.layers[0].weight.equal(weights[2]) and not weights[2].equal(weights[3])
