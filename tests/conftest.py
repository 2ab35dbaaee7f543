import os
import socket
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DAYS, SPECTRA, TINY, WAVELENGTHS, side

from side.memory import keep_freed_memory

torch.set_num_threads(1)
keep_freed_memory()
_FOLDERS = {
    name: os.environ.get(name) and Path(os.environ[name]).resolve() for name in ("SIDE_DATA_DIR", "SIDE_SAMPLES_DIR")
}
_SLOW_FIXTURES = {"data", "tiny_run"}


def pytest_collection_modifyitems(items):
    for item in items:
        if _SLOW_FIXTURES & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
        if item.path.parent.name == "legacy" and "trained" in item.fixturenames:
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """Keep tests to one core each, and away from the user's cache, data folder, wandb account and network.

    Every request to another machine goes to a proxy that refuses it, also from the commands that a test starts.
    """
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name in list(os.environ):
            if name.startswith("WANDB_") or name.lower().endswith("_proxy") or name in _FOLDERS:
                patch.delenv(name)
        for name in ("http_proxy", "https_proxy"):
            patch.setenv(name, f"http://127.0.0.1:{closed.getsockname()[1]}")
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        for name in ("SIDE_CACHE_DIR", "NETRC", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("OMP_NUM_THREADS", "1")
        yield


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def _folder(variable, what):
    return _FOLDERS[variable] or pytest.skip(f"needs {what}: set {variable}")


@pytest.fixture
def data(monkeypatch):
    """The folder of public data. Only a test that asks for it sees SIDE_DATA_DIR."""
    monkeypatch.setenv("SIDE_DATA_DIR", str(folder := _folder("SIDE_DATA_DIR", "the public light curves")))
    return folder


@pytest.fixture(scope="session")
def samples():
    return _folder("SIDE_SAMPLES_DIR", "real files in each dialect")


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """A finished run on a small mock, and what it printed. Tests must not change it."""
    folder = tmp_path_factory.mktemp("tiny") / "run"
    return folder, side("train", *TINY, f"hydra.run.dir={folder}").stdout


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    """A file of a contaminant's spectra."""
    path = tmp_path_factory.mktemp("templates") / "warm.sed"
    np.savetxt(path, np.column_stack([DAYS.repeat(len(WAVELENGTHS)), np.tile(WAVELENGTHS, len(DAYS)), SPECTRA.ravel()]))
    return path
