"""Pulls of the globals on fresh mocks, for a trained ratio and for the plain normal on the same mocks."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import side
from side.checks.pulls import Pulls
from side.checks.score_bias import balanced_summary
from side.inference.likelihood import Ratios
from side.seeds import seeded
from side.threads import one_core


def measure(folder: Path, count: int, balanced: bool = False) -> dict[str, Any]:
    """[mean, its error, scatter] by estimator and global, with truths from the run's box.

    Args:
        balanced: Spread each mock's locals and noise evenly. The mean pull is the same but far less noisy, and the
            scatter then means nothing. Truths are then the run's own result, and the prior is the whole one.
    """
    run = side.load_run(folder)
    trained = run.estimator if balanced else run.estimator.boxed()
    population, summariser = trained.population, trained.summariser
    estimators = {"trained": trained} | ({} if balanced else {"plain": replace(trained, network=None)})
    found: dict[str, dict[str, list[Pulls]]] = {
        label: {name: [] for name in population.globals} for label in estimators
    }
    centre = population.to_unit({name: torch.tensor(run.posterior.quantile(name, 0.5)) for name in population.globals})
    with one_core(), seeded("benchmark"):
        every = centre.expand(count, -1) if balanced else torch.rand(count, len(centre))
        for unit in every.split(1 if balanced else max(4096 // population.size, 1)):
            truth = population.from_unit(unit)
            summary = (
                balanced_summary(trained, unit)
                if balanced
                else summariser(run.simulator(population.sample(len(unit), truth)))
            )
            for label, estimator in estimators.items():
                draws = estimator.global_draws(Ratios.of(summary, summariser, estimator.network), 256)
                for name, values in population.from_unit(draws.unit).items():
                    found[label][name].append(Pulls.of(values, draws.weight, truth[name]))
    joined = {
        label: {name: Pulls.join(parts).summary(0.01) for name, parts in own.items()} for label, own in found.items()
    }
    return {
        label: {name: [pulls[key] for key in ("mean", "error", "std")] for name, pulls in own.items()}
        for label, own in joined.items()
    }
