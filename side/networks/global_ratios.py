"""Estimators of ln r(Θ, d) = ln p(Θ | d) / p(Θ) for the globals.

Each takes S of shape (..., inputs) and K candidates in unit coordinates, shape (..., K, globals) or (K, globals).
It returns shape (..., factors, K). The factors' sum is the joint log ratio.
"""

import math

import torch
from torch import Tensor, nn

from side.errors import number
from side.networks.layers import MLP, join, leaky_pop, paper_mlp
from side.networks.layout import Layout


def _whiten(unit: Tensor) -> Tensor:
    return (unit - 0.5) * math.sqrt(12)


class InnerProductRatio(nn.Module):
    """ln r = ⟨S, ψ(Θ)⟩, jointly in all of the globals. A whole batch of candidates costs one matrix product."""

    linear = True

    def __init__(self, layout: Layout, inputs: int, width: int = 64, depth: int = 2) -> None:
        super().__init__()
        self.psi = MLP(len(layout.global_names), width, depth, inputs)

    def forward(self, code: Tensor, unit: Tensor) -> Tensor:
        psi = self.psi(_whiten(unit))
        return (code @ psi.T).unsqueeze(-2) if unit.ndim == 2 else code.unsqueeze(-2) @ psi.mT


class MarginalRatios(nn.Module):
    """One classifier for each group of globals, ending in the leaky POP transform (table 2).

    Each factor is a marginal ratio. Their product leaves out the correlations between groups.
    """

    linear = False

    def __init__(self, layout: Layout, inputs: int, width: int = 256, alpha: float = 2.0) -> None:
        super().__init__()
        self.groups, self.alpha = list(layout.groups.values()), number("network.global_ratio.alpha", alpha, 1)
        self.parameters_in = nn.ModuleList(paper_mlp(len(group), width, 2, width) for group in self.groups)
        self.classifiers = nn.ModuleList(paper_mlp(width + inputs, width, 3, 1) for _ in self.groups)

    def forward(self, code: Tensor, unit: Tensor) -> Tensor:
        parts = zip(self.groups, self.parameters_in, self.classifiers, strict=True)
        logits = [last(join([first(_whiten(unit[..., group])), code.unsqueeze(-2)])) for group, first, last in parts]
        return leaky_pop(torch.cat(logits, -1).mT, self.alpha)
