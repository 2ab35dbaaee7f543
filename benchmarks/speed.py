"""make bench: python -m benchmarks.speed OUT.json. It needs Linux, and the CSP light curves."""

import json
import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import side
from benchmarks import scale, simulator
from benchmarks.common import ROOT, hardware, seconds

_STAGES = {
    "importing and reading": r"^side.train is writing",
    "fitting the embedding": r"^Fitting each",
    "scouting rounds": r"\(scouting\)",
    "final round, simulating": r"\(final\)",
    "final round, training": r"simulating for validation: 100%",
    "posterior and score": r"^Round \d+: ",
    "misfit check, report and wandb": r"^Checking how well",
}
"""Each stage, and the output that starts it."""


def whole_run(folder: Path) -> dict[str, Any]:
    """Wall time and peak resident memory by stage, of `side.train survey=csp` with nothing stored."""
    command = [sys.executable, "-u", "-m", "side.train", "survey=csp", "store.limit_gb=0", f"hydra.run.dir={folder}"]
    start, stages, current = time.perf_counter(), {}, ["starting"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, cwd=ROOT)

    def watch() -> None:
        last = start
        while process.poll() is None:
            stage = stages.setdefault(current[0], {"seconds": 0.0, "peak_memory_gb": 0.0})
            stage["seconds"] -= last - (last := time.perf_counter())
            with suppress(OSError, TypeError):  # the process may have just ended
                resident = int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1e6
                stage["peak_memory_gb"] = max(stage["peak_memory_gb"], resident)
            time.sleep(0.05)

    (watcher := threading.Thread(target=watch)).start()
    for line in process.stdout:
        for stage, pattern in _STAGES.items():
            in_scouting = current[0] == "scouting rounds" and stage != "final round, simulating"
            if re.search(pattern, line) and not in_scouting:
                current[0] = stage
    watcher.join()
    if process.returncode:
        sys.exit(f"side.train failed: see {folder}/train.log")
    total = time.perf_counter() - start
    run = side.load_run(folder)
    flux = run.survey.points("flux")
    return {
        "seconds": total,
        "first_output_seconds": stages["starting"]["seconds"],
        "stages": stages,
        "new_global_posterior_ms": 1e3 * seconds(lambda: run.infer(flux, local_draws=0), 21),
    }


def main(out: Path) -> None:
    found: dict[str, Any] = {"hardware": hardware()}
    found["simulator"] = {name: simulator.measure(name) for name in ("csp", "csp_mock")}
    found["simulator_over_bayesn"] = {
        name: ours["surveys_per_second"]["fluxes alone"] / ours["surveys_per_second"]["bayesn"]
        for name, ours in found["simulator"].items()
    }
    with tempfile.TemporaryDirectory() as folder:
        found["whole_run"] = whole_run(Path(folder))
    found["scale"] = scale.measure()
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(json.dumps(found, indent=1) + "\n")
    print(out.read_text())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
