"""What the benchmarks share."""

import json
import os
import platform
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir

from side.commands.building import plain
from side.commands.launch import CONF

ROOT = Path(__file__).resolve().parents[1]


def config_of(*overrides: str) -> dict[str, Any]:
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(compose("train", list(overrides)))


def seconds(call: Callable[[], Any], repeats: int = 7) -> float:
    """The median time of a call, after one call to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return sorted(times[1:])[repeats // 2]


def environment(name: str, *requirements: str, on_top: bool = False) -> Path:
    """The Python of an environment of its own for another package. `on_top` lets it import our packages too."""
    folder = ROOT / f".venv-{name}"
    python, ready = folder / "bin" / "python", folder / ".installed"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        if on_top:
            (site,) = folder.glob("lib/*/site-packages")
            (site / "side.pth").write_text(f"{sysconfig.get_path('purelib')}\n{ROOT}\n")
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "-c", ROOT / "constraints.txt", *requirements], check=True
        )
        ready.touch()
    return python


def measured_by(*command: object) -> dict[str, Any]:
    """The JSON that another process prints as its last line."""
    printed = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, cwd=ROOT).stdout
    return json.loads(printed.splitlines()[-1])


def hardware() -> dict[str, Any]:
    info = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    name = next(
        (line.partition(":")[2].strip() for line in info if line.startswith("model name")), platform.processor()
    )
    return {"processor": name, "cores": os.cpu_count(), "python": platform.python_version()}
