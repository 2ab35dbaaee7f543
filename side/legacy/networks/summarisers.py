"""Summarisers turn the SNe's codes d_s, shape (surveys, SNe, inputs), into one S for each survey."""

import torch
from torch import Tensor, nn

from side.errors import number
from side.legacy.networks.layout import Layout
from side.networks.layers import MLP, paper_mlp


class Additive(nn.Module):
    """S = Σ_s (d_s, 1). Given all of the globals SNe are independent, so their log ratios add.

    Under a ratio that is linear in S, every SN is a training example by itself.
    """

    additive = True

    def __init__(self, layout: Layout, inputs: int) -> None:
        super().__init__()
        self.outputs = inputs + 1

    def terms(self, code: Tensor) -> Tensor:
        """Each SN's share of S."""
        return torch.cat([code, torch.ones_like(code[..., :1])], -1)

    def forward(self, code: Tensor) -> Tensor:
        return self.terms(code).sum(1)


class Pooled(nn.Module):
    """An MLP of the mean code. It assumes only that the order of the SNe does not matter."""

    additive = False

    def __init__(self, layout: Layout, inputs: int, width: int = 128, depth: int = 2, outputs: int = 32) -> None:
        super().__init__()
        self.mlp = nn.Sequential(nn.BatchNorm1d(inputs), MLP(inputs, width, depth, outputs))
        self.outputs = outputs

    def forward(self, code: Tensor) -> Tensor:
        return self.mlp(code.mean(1))


class Concatenated(nn.Module):
    """All of the codes side by side, dropout, and an MLP (table 2)."""

    additive = False

    def __init__(
        self, layout: Layout, inputs: int, width: int = 256, depth: int = 3, outputs: int = 256, dropout: float = 0.5
    ) -> None:
        super().__init__()
        self.dropout = nn.Dropout(number("network.summariser.dropout", dropout, 0, 0.99))
        self.mlp, self.outputs = paper_mlp(inputs * len(layout.survey), width, depth, outputs), outputs

    def forward(self, code: Tensor) -> Tensor:
        return self.mlp(self.dropout(code.flatten(1)))
