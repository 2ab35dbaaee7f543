"""The cost of each stage for generated surveys of growing size. Each has a process of its own, for its peak memory."""

import resource
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import torch

from benchmarks.common import config_of
from benchmarks.turns import in_turns, serve, worker
from side.commands.building import build, read_model
from side.legacy.networks.compression import Observation
from side.legacy.networks.layout import Layout
from side.legacy.regression import fit_compression
from side.legacy.simulations import Batches, Simulations
from side.survey import Files
from side.survey.readers.snana_text import write_snana
from side.training.store import Store

_SIZES = (100, 1000, 10_000)


def measure() -> dict[int, dict[str, float]]:
    with ExitStack() as stack:
        workers = {size: stack.enter_context(worker(sys.executable, __name__, size)) for size in _SIZES}
        drawing, stepping = (
            in_turns({size: partial(other.turn, name) for size, other in workers.items()}) for name in ("draw", "step")
        )
    return {
        size: other.facts
        | {
            "simulation_ms_a_survey": 1e3 * median(drawing[size]) / other.facts["surveys_at_once"],
            "training_step_ms": 1e3 * median(stepping[size]),
        }
        for size, other in workers.items()
    }


def _work(size: int) -> None:
    config = config_of("survey=lsst", f"survey.size={size}")
    start = time.perf_counter()
    simulator, population = read_model(config)
    compression = fit_compression(simulator, population, 0)[0]
    found = {"points": len(simulator.survey.owner), "set_up_seconds": time.perf_counter() - start}

    population = population.truncated({"tau": (0.2, 0.5), "sigma_0": (0.05, 0.15), "sigma_R": (0, 1.5)})
    training, network = (
        build(config, "training"),
        build(config, "network").build(Layout(simulator.survey, compression, population)),
    )
    simulations = Simulations(simulator, population, compression, 128, (0,), Store(limit_gb=0), focus=training.focus)
    batches = iter(Batches(simulations, training.batch_surveys, training.batch_supernovae, 10**9, labels=True))
    optimiser = torch.optim.Adam(network.parameters(), fused=True)

    def step() -> None:
        batch = next(batches)
        optimiser.zero_grad()
        sum(network.losses(Observation(batch["summary"], batch["index"]), batch).values()).backward()
        optimiser.step()

    calls = {"draw": partial(simulations.draw, simulator.chunk), "step": step}
    for call in calls.values():
        call()
    found["peak_memory_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with tempfile.TemporaryDirectory() as folder:
        for curve in simulator.survey.curves:
            write_snana(Path(folder) / f"{curve.snid}.dat", replace(curve, errors_final=False))
        start = time.perf_counter()
        Files(path=folder).load(simulator.settings.model.wavelength_range)
        found["reading_files_seconds"] = time.perf_counter() - start
    serve(found | {"surveys_at_once": simulator.chunk}, calls)


if __name__ == "__main__":
    _work(int(sys.argv[1]))
