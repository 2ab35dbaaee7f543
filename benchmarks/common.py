"""What the benchmarks share."""

import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir

from side.commands.launch import CONF
from side.inference.centring import mode, with_errors, with_selection
from side.inference.integrated import Integrated
from side.runs.building import plain, read_model
from side.summaries.summariser import Summariser
from side.threads import one_core

ROOT = Path(__file__).resolve().parents[1]


def config_of(*overrides: str) -> dict[str, Any]:
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(compose("train", list(overrides)))


def plain_mode(*overrides: str) -> dict[str, tuple[float, float]]:
    """Each global's value at the mode of the plain normal's posterior, and its Laplace deviation."""
    with one_core():
        simulator, population = read_model(config_of(*overrides))
        flux, estimator = simulator.survey.points("flux"), Integrated(Summariser(simulator, population), population)
        return mode(with_selection(with_errors(estimator, flux), flux, 0), flux)


def seconds(call: Callable[[], Any], repeats: int = 7) -> float:
    """The median time of a call, after one call to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return sorted(times[1:])[repeats // 2]


def python_for(version: str) -> Path | None:
    """A working interpreter of this version, from PATH or from pyenv."""
    root = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    found = [shutil.which(f"python{version}"), *sorted(root.glob(f"versions/{version}.*/bin/python"))]
    return next((Path(p) for p in found if p and not subprocess.run([p, "-V"], capture_output=True).returncode), None)


def environment(name: str, *requirements: str, python: Path | None = None) -> Path:
    """The Python of an environment of its own for another package, made by `python` or by this one."""
    folder, maker = ROOT / f".venv-{name}", python or sys.executable
    python, ready = folder / "bin" / "python", folder / ".installed"
    if not ready.exists():
        subprocess.run([maker, "-m", "venv", folder], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "-c", ROOT / "constraints.txt", *requirements], check=True
        )
        ready.touch()
    return python


def hardware() -> dict[str, Any]:
    info = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    name = next(
        (line.partition(":")[2].strip() for line in info if line.startswith("model name")), platform.processor()
    )
    return {"processor": name, "cores": os.cpu_count(), "python": platform.python_version()}
