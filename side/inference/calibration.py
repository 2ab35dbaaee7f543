"""Frequentist confidence regions from a posterior (Karchev et al. 2024, appendix A).

The required credibility at Θ0 is the quantile of γ, at the wanted confidence, among simulations near Θ0. The
region holds every Θ0 whose γ on the observed data is below it. The other parameters follow their priors.
"""

import numpy as np
from scipy.spatial import KDTree

SIGMA_LEVELS = {1: (0.683, 0.954), 2: (0.393, 0.865)}
"""The confidence of 1 and 2 σ, by the number of dimensions."""


class Calibration:
    """Required credibilities of one group.

    Args:
        truth: The simulations' true unit coordinates, shape (simulations, dimensions).
        credibility: γ of each at its truth.
    """

    def __init__(self, truth: np.ndarray, credibility: np.ndarray) -> None:
        self.tree, self.credibility, self.levels = KDTree(truth), credibility, SIGMA_LEVELS[truth.shape[1]]
        # More neighbours lower the noise of a quantile, and blur its changes across the box.
        self.neighbours = max(min(round(2 * len(truth) ** (2 / 3)), len(truth)), 2)

    def required(self, unit: np.ndarray) -> np.ndarray:
        """At points of shape (n, dimensions), for 1 and 2 σ. Shape (2, n)."""
        parts = np.array_split(unit, -(-len(unit) // 512))
        nearest = (self.credibility[self.tree.query(part, self.neighbours)[1]] for part in parts)
        return np.concatenate([np.quantile(values, self.levels, axis=1) for values in nearest], 1)

    def coverage(self, unit: np.ndarray, credibility: np.ndarray) -> list[float]:
        """How often the regions hold one true point, given its γ in simulations made there."""
        return (credibility <= self.required(unit[None])).mean(1).tolist()


def grid(dimensions: int) -> np.ndarray:
    """Cell centres of the unit box, shape (n, 1) or (n, n, 2)."""
    count = 400 if dimensions == 1 else 64
    return np.stack(np.meshgrid(*[(np.arange(count) + 0.5) / count] * dimensions, indexing="ij"), -1)


def intervals(edges: np.ndarray, inside: np.ndarray) -> list[list[float]]:
    """The runs of a mask over cells, as [low, high]. A confidence region need not be in one piece."""
    changes = np.flatnonzero(np.diff(np.concatenate([[0], inside, [0]])))
    return edges[changes].reshape(-1, 2).tolist()
