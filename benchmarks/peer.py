"""side beside jax-snana, on the work that they share: simulating a survey, and fitting BayeSN to each of its SNe."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.common import config_of, environment, python_for
from benchmarks.turns import in_turns, turn, worker
from side.mocks.mock import TABLE_1
from side.runs.building import read_model
from side.summaries.summariser import Summariser
from side.survey import Survey
from side.threads import one_core

_SURVEYS = 32


@contextmanager
def jax_snana(python: Path, survey: Survey, *arguments: Path) -> Iterator[Any]:
    """Its worker, on a survey's cadence and photometry."""
    arrays = {key: survey.points(key) for key in ("mjd", "band", "flux", "flux_err")}
    arrays |= {key: survey.each(key) for key in ("z", "mwebv", "peak_mjd")} | {"owner": survey.owner}
    own = environment("jax-snana", "jax-snana==0.1.0", python=python)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "survey.npz", **arrays)
        with worker(own, "benchmarks.jax_snana_worker", path, *arguments) as other:
            yield other


def measure() -> dict[str, Any]:
    """Milliseconds for the Foundation survey with W22 and free peaks, after compilation."""
    if (python := python_for("3.12")) is None:
        return {"skipped": "jax-snana needs Python 3.12, which was not found on PATH or in pyenv."}
    simulator, population = read_model(
        config_of("survey=foundation", "simulator.model=W22", 'priors.delta_t="Normal(0, 2)"')
    )
    survey, summariser = simulator.survey, Summariser(simulator, population)
    flux = torch.tensor(survey.points("flux"), dtype=torch.float32)[None]
    with one_core(), jax_snana(python, survey) as other:
        turns = in_turns(
            {
                "fit, side": lambda: turn(lambda: summariser(flux)),
                "fit, jax-snana": lambda: other.turn("fit"),
                "simulate, side": lambda: turn(lambda: simulator(population.sample(_SURVEYS, TABLE_1))) / _SURVEYS,
                "simulate, jax-snana": lambda: other.turn("simulate"),
            },
            turns=3,
        )
    return {"ms_a_survey": {name: 1e3 * float(np.median(times)) for name, times in turns.items()}, **other.facts}


if __name__ == "__main__":
    print(measure())
