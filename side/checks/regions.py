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
        order = np.argsort(credibility)
        self.truth, self.credibility = torch.from_numpy(truth[order]).float(), torch.from_numpy(credibility[order])
        self.levels = SIGMA_LEVELS[truth.shape[1]]

    def required(self, unit: np.ndarray) -> np.ndarray:
        """At points of shape (n, dimensions), for 1 and 2 σ. Shape (2, n).

        Few neighbours give a noisy quantile, and many blur its changes across the box. So the nearest fifth are
        taken, with the weights of a local quadratic regression, which follows those changes.
        """
        found, pairs = [], torch.triu_indices(unit.shape[1], unit.shape[1])
        for points in torch.from_numpy(unit).float().split(32):
            distance = torch.cdist(points, self.truth)
            nearest = distance.topk(max(len(self.truth) // 5, 2), largest=False, sorted=False).indices.sort().values
            distance = distance.gather(1, nearest)
            radius = distance.amax(1, keepdim=True)
            x, kernel = (self.truth[nearest] - points[:, None]) / radius[..., None], 1 - (distance / radius) ** 2
            design = torch.cat([torch.ones_like(x[..., :1]), x, x[..., pairs[0]] * x[..., pairs[1]]], -1)
            moments = design.mT @ (design * kernel[..., None]) + 1e-3 * torch.eye(design.shape[-1])
            weight = (design @ torch.linalg.inv(moments)[..., :1])[..., 0] * kernel
            # Some weights are negative. Counting the values below a level inverts the sum as if it were sorted.
            below = (weight.cumsum(-1)[..., None] < torch.tensor(self.levels)).sum(1)
            found.append(self.credibility[nearest.gather(1, below.clamp(max=nearest.shape[1] - 1))])
        return torch.cat(found).T.numpy()

    def coverage(self, unit: np.ndarray, credibility: np.ndarray) -> list[float]:
        """How often the regions hold one true point, given its γ in simulations made there."""
        return (credibility <= self.required(unit[None])).mean(1).tolist()


def grid(dimensions: int) -> np.ndarray:
    """Cell centres of the unit box, shape (n, 1) or (n, n, 2)."""
    count = 400 if dimensions == 1 else 40
    return np.stack(np.meshgrid(*[(np.arange(count) + 0.5) / count] * dimensions, indexing="ij"), -1)


def intervals(edges: np.ndarray, inside: np.ndarray) -> list[list[float]]:
    """The runs of a mask over cells, as [low, high]. A confidence region need not be in one piece."""
    changes = np.flatnonzero(np.diff(np.concatenate([[0], inside, [0]])))
    return edges[changes].reshape(-1, 2).tolist()
