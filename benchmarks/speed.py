"""make bench: python -m benchmarks.speed OUT.json [PART ...]. It needs Linux, and the public light curves."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks import peer, simulator
from benchmarks.common import ROOT, hardware


def timed(command: str, folder: Path) -> dict[str, float]:
    """Wall time and peak resident memory of a command, with nothing stored."""
    name, *options = command.split()
    call = [sys.executable, "-m", f"side.{name}", *options, f"hydra.run.dir={folder}"]
    call += [f"store.folder={folder}-store"] * (name == "train")
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    _, status, usage = os.wait4(subprocess.Popen(call, stdout=quiet, stderr=quiet, cwd=ROOT).pid, 0)
    if status:
        sys.exit(f"side.{command} failed.")
    return {"seconds": time.perf_counter() - start, "peak_memory_gb": usage.ru_maxrss / 1e6}


def commands() -> dict[str, dict[str, float]]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        lines = {
            "csp": "train survey=csp",
            "wide": "train survey=csp network=wide",
            "demo": "train",
            "refit": f"refit run={folder / 'csp'} priors.mu_R=Uniform(1.5,4) survey.exclude=[2005A,2006X]",
            "mcmc": "mcmc survey=csp",
        }
        found = {name: timed(line, folder / name) for name, line in lines.items()}
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
            try:
                return found | {"csp, with one core busy": timed(lines["csp"], folder / "busy")}
            finally:
                busy.kill()


PARTS: dict[str, Callable[[], Any]] = {
    "commands": commands,
    "peer": peer.measure,
    "simulator": lambda: {name: simulator.measure(name) for name in ("csp", "csp_mock")},
}


def main(out: Path, parts: list[str]) -> None:
    found = {"hardware": hardware()} | {name: PARTS[name]() for name in parts or PARTS}
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(json.dumps(found, indent=1) + "\n")
    print(out.read_text())


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
