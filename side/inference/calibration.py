"""Frequentist confidence regions from a posterior (Karchev et al. 2024, appendix A).

The required credibility at Θ0 is the quantile of γ, at the wanted confidence, among simulations near Θ0. The
region holds every Θ0 whose γ on the observed data is below it. The other parameters follow their priors.
"""

import numpy as np
import torch

SIGMA_LEVELS = {1: (0.683, 0.954), 2: (0.393, 0.865)}
"""The confidence of 1 and 2 σ, by the number of dimensions."""


class Calibration:
    """Required credibilities of one group.

    Args:
        truth: The simulations' true unit coordinates, shape (simulations, dimensions).
        credibility: γ of each at its truth.
    """

    def __init__(self, truth: np.ndarray, credibility: np.ndarray) -> None:
        self.truth, self.credibility = torch.from_numpy(truth).float(), torch.from_numpy(credibility).float()
        self.levels = SIGMA_LEVELS[truth.shape[1]]
        self.sizes = [size for size in (len(truth) // share for share in (48, 24, 12, 6, 3)) if size >= 2]

    def required(self, unit: np.ndarray) -> np.ndarray:
        """At points of shape (n, dimensions), for 1 and 2 σ. Shape (2, n).

        More neighbours lower a quantile's noise, and blur its changes near the box's edges. So the neighbourhood
        doubles for as long as its quantile is consistent with each smaller one (Lepski's rule).
        """
        levels, found = torch.tensor(self.levels), []
        for points in torch.from_numpy(unit).float().split(256):
            nearest = self.credibility[torch.cdist(points, self.truth).topk(self.sizes[-1], largest=False).indices]
            best, growing = torch.zeros(2, len(points)), torch.ones(2, len(points), dtype=torch.bool)
            for step, size in enumerate(self.sizes):
                quantile = nearest[:, :size].quantile(levels, dim=1)
                for smaller in self.sizes[:step]:
                    share = (nearest[:, :smaller] <= quantile[..., None]).float().mean(-1)
                    noise = (levels * (1 - levels) * (1 / smaller - 1 / size)).sqrt()
                    growing &= (share - levels[:, None]).abs() <= 3 * noise[:, None]
                best = quantile.where(growing, best)
            found.append(best)
        return torch.cat(found, 1).numpy()

    def coverage(self, unit: np.ndarray, credibility: np.ndarray) -> list[float]:
        """How often the regions hold one true point, given its γ in simulations made there."""
        return (credibility <= self.required(unit[None])).mean(1).tolist()


def grid(dimensions: int) -> np.ndarray:
    """Cell centres of the unit box, shape (n, 1) or (n, n, 2)."""
    count = 400 if dimensions == 1 else 48
    return np.stack(np.meshgrid(*[(np.arange(count) + 0.5) / count] * dimensions, indexing="ij"), -1)


def intervals(edges: np.ndarray, inside: np.ndarray) -> list[list[float]]:
    """The runs of a mask over cells, as [low, high]. A confidence region need not be in one piece."""
    changes = np.flatnonzero(np.diff(np.concatenate([[0], inside, [0]])))
    return edges[changes].reshape(-1, 2).tolist()
