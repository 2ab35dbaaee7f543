"""Tests that have a sign: where the truth falls in each marginal posterior.

With truths drawn from the prior, an exact posterior's pull, (mean - truth) / deviation, has a mean of 0 and a mean
square of 1 whatever its shape, and the truth's rank among its draws is uniform (Talts et al. 2018).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

RANK_BINS = 20
TESTS = 3
"""For each parameter: the pulls' mean, their scatter, and the ranks."""


@dataclass(frozen=True)
class Pulls:
    """One parameter's pull and rank in each simulation."""

    pull: Tensor
    rank: Tensor

    @classmethod
    def of(cls, draws: Tensor, weight: Tensor, truth: Tensor) -> "Pulls":
        """From weighted draws of shape (simulations, draws), and truths of shape (simulations,)."""
        away, weight = draws.double() - truth[:, None], weight.double()
        mean = (weight * away).sum(1)
        deviation = (weight * (away - mean[:, None]).square()).sum(1).sqrt()
        # The truth counts as one more draw, at a random place, so that few draws still give a uniform rank.
        own = weight.square().sum(1)
        return cls(
            mean / deviation.clamp(min=1e-12), ((weight * (away < 0)).sum(1) + own * torch.rand(len(own))) / (1 + own)
        )

    @classmethod
    def join(cls, parts: list["Pulls"]) -> "Pulls":
        return cls(torch.cat([part.pull for part in parts]), torch.cat([part.rank for part in parts]))

    def summary(self, level: float) -> dict[str, Any]:
        """The moments, the ranks, and which of the tests fail with this chance of a false alarm each."""
        pull, rank, count = self.pull.numpy(), self.rank.numpy(), len(self.pull)
        mean, scatter = float(pull.mean()), float(pull.std(ddof=1))
        error = scatter / np.sqrt(count)
        # On a log scale, and never below a normal's, since a small sample hides its own tails.
        scatter_error = float(np.sqrt(max(stats.kurtosis(pull) + 2, 2) / count) / 2)
        test, sigmas = stats.kstest(rank, "uniform"), stats.t.isf(level / 2, count - 1)
        faults = {
            "bias": abs(mean) > sigmas * error,
            "width": abs(np.log(scatter)) > sigmas * scatter_error,
            "ranks": test.pvalue < level,
        }
        return {
            "mean": mean,
            "std": scatter,
            "error": error,
            "std_error": scatter * scatter_error,
            "cases": count,
            "rank_deviation": float(test.statistic),
            "rank_p": float(test.pvalue),
            "ranks": np.histogram(rank, RANK_BINS, (0, 1))[0].tolist(),
            "faults": [name for name, failed in faults.items() if failed],
        }


def failures(name: str, found: dict[str, Any], where: str) -> list[str]:
    """A sentence for a parameter that fails: what is wrong, by how much, and the cure."""
    change = 100 * abs(1 / found["std"] - 1)
    sizes = {
        "bias": f"it is {abs(found['mean']):.2f} ± {found['error']:.2f} σ too {'high' if found['mean'] > 0 else 'low'}",
        "width": f"its posterior is {change:.0f} % too {'narrow' if found['std'] > 1 else 'wide'}",
        "ranks": f"its ranks depart from uniform by {found['rank_deviation']:.3f}",
    }
    faults = ", and ".join(sizes[fault] for fault in found["faults"])
    return [f"{name} fails {where}: {faults}. Train with a larger training.budget or network=wide."] * bool(faults)
