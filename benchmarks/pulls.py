"""Pulls of the globals on fresh mocks: for a trained ratio and, on the same mocks, for what it must beat."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import side
from side.checks.pulls import Pulls
from side.checks.reliability import reliability
from side.inference.integrated import Integrated
from side.inference.ratios import Ratios
from side.mocks.surveys import Surveys, is_plain
from side.progress import progress
from side.runs.run import Run
from side.seeds import seeded
from side.threads import one_core

_DRAWS = 256
_IGNORING = 40
"""Mocks on which a selection is also ignored. That bias is too large to need more."""
Trial = tuple[str, Integrated, Ratios, dict[str, Tensor], Tensor | None]
"""An estimator's name, itself, what it sees, the true globals, and which objects are normal Ia."""


def _from_box(run: Run, whole: Integrated, count: int) -> Iterator[Trial]:
    trained, done = whole.truncated(), 0
    population, summariser, plain = trained.population, trained.summariser, is_plain(run.survey, whole.population)
    mocks = None if plain else Surveys(summariser, population)
    for unit in progress(torch.rand(count, len(population.globals)).split(max(4096 // population.size, 1)), "Mocks"):
        truth = population.from_unit(unit)
        if mocks is None:
            summary = summariser(run.simulator(population.sample(len(unit), truth)))
            for label, network in (("trained", trained.network), ("plain", None)):
                yield label, trained, Ratios.of(summary, summariser, network), truth, None
            continue
        _, flux, values = mocks(truth, len(unit))
        data = trained.observe(flux)
        yield "trained", trained, data, truth, values["theta1"].isfinite()
        if done < _IGNORING and trained.selection is not None:  # its answer lies far outside the box
            yield "ignored", replace(whole, selection=None), replace(data, rules=None), truth, None
        done += len(unit)


def measure(folder: Path, count: int) -> dict[str, Any]:
    """[mean, its error, scatter] by estimator and global, with truths from the run's box."""
    run = side.load_run(folder)
    assert isinstance(run.estimator, Integrated)
    found: dict[str, dict[str, list[Pulls]]] = {}
    classes = []
    with one_core(), seeded("benchmark"):
        for label, estimator, data, truth, normal in _from_box(run, run.estimator, count):
            draws = estimator.global_draws(data, _DRAWS)
            for name, values in estimator.population.from_unit(draws.unit).items():
                found.setdefault(label, {}).setdefault(name, []).append(Pulls.of(values, draws.weight, truth[name]))
            if normal is not None and (p_ia := estimator.normal_chance(data, draws)) is not None:
                classes.append(torch.stack([p_ia, normal]).flatten(1))
    result: dict[str, Any] = {"classes": reliability(*torch.cat(classes, 1).numpy())} if classes else {}
    for label, own in found.items():
        joined = {name: Pulls.join(parts).summary(0.01) for name, parts in own.items()}
        result[label] = {name: [pulls[key] for key in ("mean", "error", "std")] for name, pulls in joined.items()}
    return result
