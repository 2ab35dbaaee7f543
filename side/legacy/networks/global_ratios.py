"""Estimators of ln r(Θ, d) = ln p(Θ | d) / p(Θ) for the globals.

Each takes S of shape (..., inputs) and K candidates in unit coordinates, shape (..., K, globals) or (K, globals).
It returns shape (..., factors, K). The factors' sum is the joint log ratio.
"""

import math

import torch
from torch import Tensor, nn
from torch.special import ndtri

from side.errors import number
from side.legacy.networks.layout import Layout
from side.networks.layers import MLP, join, leaky_pop, paper_mlp


class _Coordinates(nn.Module):
    """Unit coordinates, whitened. A global with a normal prior is turned back into its value, where ln r is simpler."""

    ends: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        whole = [(name, layout.population.whole[name].base) for name in layout.global_names]
        self.normal = [i for i, (_, prior) in enumerate(whole) if isinstance(prior, torch.distributions.Normal)]
        ends = [whole[i][1].cdf(torch.tensor(layout.population.limits(whole[i][0]))).tolist() for i in self.normal]
        self.register_buffer("ends", torch.tensor(ends).view(-1, 2).T, persistent=False)

    def forward(self, unit: Tensor) -> Tensor:
        x = (unit - 0.5) * math.sqrt(12)
        if self.normal:
            low, high, value = (
                ndtri((self.ends[0] + u * (self.ends[1] - self.ends[0])).clamp(1e-6, 1 - 1e-6))
                for u in (0.16, 0.84, unit[..., self.normal])
            )
            x[..., self.normal] = (2 * value - low - high) / (high - low)
        return x


class InnerProductRatio(nn.Module):
    """ln r = ⟨S, ψ(Θ)⟩, jointly in all of the globals. A whole batch of candidates costs one matrix product."""

    linear = joint = True

    def __init__(self, layout: Layout, inputs: int, width: int = 64, depth: int = 3) -> None:
        super().__init__()
        size = len(layout.global_names)
        self.coordinates, self.psi = _Coordinates(layout), MLP(size, width, depth, inputs, skip=True)
        # In a tight box ln r is nearly quadratic, which an MLP alone only approximates.
        self.quadratic = nn.Parameter(torch.zeros(size * size, inputs))

    def forward(self, code: Tensor, unit: Tensor) -> Tensor:
        x = self.coordinates(unit)
        psi = self.psi(x) + (x[..., None] * x[..., None, :]).flatten(-2) @ self.quadratic / x.shape[-1]
        return (code @ psi.T).unsqueeze(-2) if unit.ndim == 2 else code.unsqueeze(-2) @ psi.mT


class MarginalRatios(nn.Module):
    """One classifier for each group of globals, ending in the leaky POP transform (table 2).

    Each factor is a marginal ratio. Their product leaves out the correlations between groups.
    """

    linear = joint = False

    def __init__(self, layout: Layout, inputs: int, width: int = 256, alpha: float = 2.0) -> None:
        super().__init__()
        self.groups, self.alpha = list(layout.groups.values()), number("network.global_ratio.alpha", alpha, 1)
        self.coordinates = _Coordinates(layout)
        self.parameters_in = nn.ModuleList(paper_mlp(len(group), width, 2, width) for group in self.groups)
        self.classifiers = nn.ModuleList(paper_mlp(width + inputs, width, 3, 1) for _ in self.groups)

    def forward(self, code: Tensor, unit: Tensor) -> Tensor:
        x = self.coordinates(unit)
        parts = zip(self.groups, self.parameters_in, self.classifiers, strict=True)
        logits = [last(join([first(x[..., group]), code.unsqueeze(-2)])) for group, first, last in parts]
        return leaky_pop(torch.cat(logits, -1).mT, self.alpha)


class Correction(nn.Module):
    """ln r → β ln r + c(Θ). It is the identity until `side.legacy.correction` fits it."""

    temper: Tensor
    weights: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.coordinates, size = _Coordinates(layout), len(layout.global_names)
        self.pairs = torch.triu_indices(size, size).tolist()
        self.register_buffer("temper", torch.ones(()))
        self.register_buffer("weights", torch.zeros(2 * size + len(self.pairs[0])))

    def terms(self, unit: Tensor) -> Tensor:
        """The polynomials of which c is a sum."""
        x = self.coordinates(unit)
        return torch.cat([x, x[..., self.pairs[0]] * x[..., self.pairs[1]], (x.square() - 1.8) * x], -1)

    def forward(self, log_ratio: Tensor, unit: Tensor) -> Tensor:
        return self.temper * log_ratio + self.terms(unit) @ self.weights if self.weights.any() else log_ratio
