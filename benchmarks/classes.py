"""A run's ratio between the classes, on mocks whose contaminants it never saw."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import side
from side.checks.reliability import reliability
from side.effects.contaminants import Contaminants
from side.effects.templates import CORE_COLLAPSE
from side.inference.integrated import Integrated
from side.inference.ratios import Ratios
from side.mocks.surveys import Surveys
from side.seeds import seeded
from side.simulator.transients import Transients
from side.threads import one_core

HELD_OUT = ("2007Y", "2004fe", "2006aj", "2009kr", "2008fq")
"""One of each type but IIb and IIP, which have a single template."""
TAUGHT = [name for name in CORE_COLLAPSE if name not in HELD_OUT]
_BRIGHT = {"magnitude": -18.5, "scatter": 0.5}
"""Two thirds of them are within a magnitude of a Ia."""
_DRAWS, _SURE = 1024, 1e4


def _moments(estimator: Integrated, data: Ratios) -> tuple[np.ndarray, torch.Tensor | None]:
    """The mean and deviation of each global, shape (2, globals), and p_ia."""
    draws = estimator.global_draws(data, _DRAWS)
    values, weight = torch.stack(list(estimator.population.from_unit(draws.unit[0]).values()), -1), draws.weight[0]
    mean = weight @ values
    return torch.stack([mean, (weight @ (values - mean).square()).sqrt()]).numpy(), estimator.normal_chance(data, draws)


def measure(folder: Path, count: int) -> dict[str, Any]:
    """The classes, and each global against that from the true Ia alone: [rms shift, worst, least width, most]."""
    run = side.load_run(folder)
    estimator, truth = run.estimator, run.survey.truth
    assert isinstance(estimator, Integrated) and truth is not None
    names, mocks = list(estimator.population.globals), Surveys(estimator.summariser, estimator.population)
    unseen = Contaminants(templates=[{"path": name} | _BRIGHT for name in HELD_OUT], broad=0)
    mocks.transients, found = Transients(unseen, estimator.summariser.sky), dict[str, Any]()
    for label, fraction in (("held out", 0.1), ("pure", 0.0)):
        free = {name: torch.tensor([float(truth[name])]) for name in names} | {
            "contamination": torch.tensor([fraction])
        }
        pairs, classes = [], []
        with one_core(), seeded("benchmark", label):
            for _ in range(count):
                _, flux, values = mocks(free, 1)
                data, normal = estimator.observe(flux), values["theta1"].isfinite()
                mixed, p_ia = _moments(estimator, data)
                told = replace(data, log_odds=torch.where(normal, _SURE / 10, -_SURE).double())
                pairs.append([mixed, _moments(estimator, told)[0]])
                classes.append(np.stack([np.ravel(p_ia), normal[0]]))  # type: ignore[arg-type]
        (mean, width), (alone, own) = np.transpose(pairs, (1, 2, 3, 0))
        shift, ratio = np.abs(mean - alone) / own, width / own
        rows = np.column_stack([np.sqrt((shift**2).mean(1)), shift.max(1), ratio.min(1), ratio.max(1)])
        found[label] = {name: row.tolist() for name, row in zip(names, rows, strict=True) if name != "contamination"}
        wrong = [np.mean((p_ia > 0.5) != normal) for p_ia, normal in classes]
        found[label]["wrong class"] = [np.mean(wrong), np.max(wrong)]
        found[f"{label} classes"] = reliability(*np.concatenate(classes, 1))
    return found
