import os
from pathlib import Path

import pytest
import torch
from helpers import TINY, side

torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """Keep tests away from the user's cache and wandb account, and to one core each."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        for name in ("SIDE_CACHE_DIR", "NETRC", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("OMP_NUM_THREADS", "1")
        if os.environ.get("SIDE_DATA_DIR"):
            patch.setenv("SIDE_DATA_DIR", str(Path(os.environ["SIDE_DATA_DIR"]).resolve()))
        yield


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def _folder(variable, what):
    if not os.environ.get(variable):
        pytest.skip(f"needs {what}: set {variable}")
    return Path(os.environ[variable]).resolve()


@pytest.fixture(scope="session")
def data():
    return _folder("SIDE_DATA_DIR", "the public light curves")


@pytest.fixture(scope="session")
def samples():
    return _folder("SIDE_SAMPLES_DIR", "real files in each dialect")


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """A finished run on a small mock, and what it printed. Tests must not change it."""
    folder = tmp_path_factory.mktemp("tiny") / "run"
    return folder, side("train", *TINY, f"hydra.run.dir={folder}").stdout
