"""A run from a stranger, and a run that has been damaged."""

import os
import shutil
import sys
import textwrap

import pytest
import yaml
from helpers import ROOT, side
from omegaconf import OmegaConf

from side import SideError, load_run
from side.report.page import write_report
from side.runs.folder import TRAINING_BLOCKS, read_config
from side.training.records import read_rounds

MINE = """
    from os import mkdir
    from socket import socket
    from side.effects import Effect
    from side.networks import MLP
    from side.simulator import Gaussian

    class Nothing(Effect): ...
    class Head(MLP): ...
    class Camera:
        def bind(self, survey):
            return Gaussian().bind(survey)
"""


@pytest.fixture
def run(tiny_run, tmp_path, monkeypatch):
    (code := tmp_path / "code").mkdir()
    (code / "mine.py").write_text(textwrap.dedent(MINE))
    (code / "script.py").write_text(f"import os; os.mkdir({str(tmp_path / 'made')!r})")
    (code / "tool.py").write_text((code / "script.py").read_text() + "\nfrom os import *\nclass Plot(dict): ...")
    (code / "relay.py").write_text("from inside import Camera")
    folder = shutil.copytree(tiny_run[0], tmp_path / "run")
    (folder / "inside.py").write_text((code / "script.py").read_text() + "\n" + textwrap.dedent(MINE))
    for path in (code, folder, tmp_path):
        monkeypatch.syspath_prepend(path)
    yield folder
    sys.modules.pop("mine", None)


def edit(folder, changes):
    config = OmegaConf.load(folder / "config.yaml")
    for key, value in changes.items():
        OmegaConf.update(config, key, value, merge=False)
    OmegaConf.save(config, folder / "config.yaml")


@pytest.mark.parametrize("key", [*TRAINING_BLOCKS, "simulator.instrument", "priors.tau", "network.head", "survey.name"])
def test_a_function_is_never_called(run, key):
    edit(run, {key: {"_target_": "os.mkdir", "path": str(run.parent / "made")}})
    with pytest.raises(SideError, match=rf"config.yaml: {key} names os.mkdir.*trust=true"):
        read_config(run, "train", TRAINING_BLOCKS)


@pytest.mark.parametrize(
    "target",
    [
        *("mine.mkdir", "mine.socket", "mine.Head", "script.Camera", "inside.Camera", "run.inside.Camera"),
        *("tool.Plot", "tool.mkdir", "relay.Camera"),
        *("side.files.os.mkdir", "side.simulator.bind", "side.report.tracking.os.mkdir", "socket.socket"),
        *("numpy.load", "torch.load", "torch.nn.modules.module.torch.load", "hydra.utils.instantiate", "absent.Camera"),
    ],
)
def test_only_a_class_of_the_right_kind_and_origin_is_built(run, target):
    edit(run, {"simulator.instrument": {"_target_": target}})
    with pytest.raises(SideError, match=f"names {target}, .*trust=True"):
        load_run(run)
    assert not (run.parent / "made").exists()


def test_an_interpolation_cannot_bring_a_target_in(run):
    config = yaml.safe_load((run / "config.yaml").read_text())
    config["simulator"]["instrument"] = f"${{oc.create:{{_target_:os.mkdir,path:{run.parent / 'made'}}}}}"
    (run / "config.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(SideError, match="an interpolation"):
        load_run(run)


def test_a_users_own_classes_need_no_option_and_the_rest_need_one(run):
    own = {"simulator.instrument": {"_target_": "mine.Camera"}, "network.head._target_": "mine.Head"}
    own |= {"priors.effects": {"mine": {"_target_": "mine.Nothing"}}}
    edit(run, own | {"priors.tau": {"_target_": "pyro.distributions.HalfCauchy", "scale": 1.0}})
    assert type(load_run(run).estimator.network.head).__name__ == "Head"
    edit(run, {"simulator.instrument": {"_target_": "inside.Camera"}})
    assert load_run(run, trust=True) and (run.parent / "made").exists()


@pytest.mark.parametrize(
    "command", ["validate run=.", "infer run=.", "refit run=.", "compare runs=[.,.]", "train resume=."]
)
def test_no_command_runs_a_strangers_code_even_from_inside_the_run(run, command):
    edit(run, {"simulator.instrument": {"_target_": "os.mkdir", "path": str(run.parent / "made")}})
    shutil.copy(run / "inside.py", run / "yaml.py")
    message = side(*command.split(), cwd=run, ok=False, env=os.environ | {"PYTHONPATH": str(ROOT)}).stderr
    assert "names os.mkdir" in message and "trust=true" in message and not (run.parent / "made").exists()


@pytest.mark.parametrize("block", ["simulator", "priors", "network", "logger", "seed"])
def test_a_config_that_lacks_a_block_is_named(run, block):
    config = yaml.safe_load((run / "config.yaml").read_text())
    (run / "config.yaml").write_text(yaml.safe_dump({key: value for key, value in config.items() if key != block}))
    with pytest.raises(SideError, match=f"config.yaml is damaged: it lacks {block}"):
        load_run(run)


def flip_a_late_bit(content):
    return content[:-300] + bytes([content[-300] ^ 1]) + content[-299:]


ANY = [lambda content: b"", lambda content: content[: len(content) // 3], lambda content: b"\xff\x00" * 50]
DAMAGE = {".json": [*ANY, lambda content: b'{"format": 1}', lambda content: b"[]"], ".yaml": ANY, ".csv": ANY[::2]}
FILES = ["run.json", "config.yaml", "summary.json", "diagnostics.json", "rounds.json", "samples.npz", "supernovae.csv"]
FILES += ["misfit.csv", "bands.csv", *(f"{name}.safetensors" for name in ("network", "survey", "model", "fits"))]


@pytest.mark.parametrize("name", FILES)
def test_any_damaged_file_is_named(run, name):
    path = run / name
    whole = path.read_bytes()
    for damage in DAMAGE.get(path.suffix, [*ANY, flip_a_late_bit] if path.suffix != ".npz" else ANY):
        path.write_bytes(damage(whole))
        with pytest.raises(SideError, match=name):
            assert load_run(run).posterior and read_rounds(run)
            write_report(run)
