"""The cost of each stage for a generated survey of a given size: python -m benchmarks.scale SIZE"""

import json
import resource
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.common import config_of, seconds
from side.commands.building import build, read_model
from side.inference.regression import fit_compression
from side.inference.simulations import Batches, Simulations
from side.inference.store import Store
from side.networks.compression import Observation
from side.networks.layout import Layout
from side.survey import Files
from side.survey.readers.snana_text import write_snana

_TIMED_LIGHT_CURVES = 16_000_000
"""Each size is timed for about as long, so that a shared machine's slow spells weigh on all alike."""


def measure(size: int) -> dict[str, float]:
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
    repeats = min(_TIMED_LIGHT_CURVES // size // simulator.chunk, 49)
    each = seconds(lambda: simulations.draw(simulator.chunk), max(repeats, 1))
    found["simulation_ms_a_survey"] = 1e3 * each / simulator.chunk
    batches = iter(Batches(simulations, training.batch_surveys, training.batch_supernovae, 100, labels=True))
    optimiser = torch.optim.Adam(network.parameters(), fused=True)

    def step() -> None:
        batch = next(batches)
        optimiser.zero_grad()
        sum(network.losses(Observation(batch["summary"], batch["index"]), batch).values()).backward()
        optimiser.step()

    found["training_step_ms"] = 1e3 * seconds(step, 301)
    found["peak_memory_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with tempfile.TemporaryDirectory() as folder:
        for curve in simulator.survey.curves:
            write_snana(Path(folder) / f"{curve.snid}.dat", replace(curve, errors_final=False))
        start = time.perf_counter()
        Files(path=folder).load(simulator.settings.model.wavelength_range)
    return found | {"reading_files_seconds": time.perf_counter() - start}


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))
