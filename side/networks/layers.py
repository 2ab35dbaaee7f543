"""Building blocks of the networks."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from side.errors import choice, integer

_ACTIVATIONS = {"silu": nn.SiLU, "relu": nn.ReLU}


class MLP(nn.Module):
    """`depth` hidden layers of Linear, optional batch norm and an activation, then a Linear. Any leading shape.

    Args:
        skip: Add a linear map straight from the input to the output.
    """

    def __init__(
        self,
        inputs: int,
        width: int,
        depth: int,
        outputs: int,
        activation: str = "silu",
        batch_norm: bool = False,
        skip: bool = False,
    ) -> None:
        super().__init__()
        width, self.outputs = integer("network: width", width), integer("network: outputs", outputs)
        self.skip = nn.Parameter(torch.zeros(inputs, self.outputs)) if skip else None
        layers: list[nn.Module] = []
        for _ in range(integer("network: depth", depth, 0)):
            layers += [nn.Linear(inputs, width), *([nn.BatchNorm1d(width)] if batch_norm else [])]
            layers.append(_ACTIVATIONS[choice("network: activation", activation, _ACTIVATIONS)]())
            inputs = width
        self.layers = nn.Sequential(*layers, nn.Linear(inputs, self.outputs))

    def forward(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        output = self.layers(rows) if self.skip is None else torch.addmm(self.layers(rows), rows, self.skip)
        return output.view(*x.shape[:-1], self.outputs)


def paper_mlp(inputs: int, width: int, depth: int, outputs: int) -> MLP:
    """MLP(depth × width, outputs) of table 2."""
    return MLP(inputs, width, depth, outputs, "relu", batch_norm=True)


def join(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate features, broadcasting the leading dimensions."""
    shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, -1) for part in parts], -1)


def leaky_pop(x: Tensor, alpha: float) -> Tensor:
    """The leaky parity-odd power transform x + x |x|^(α - 1) (Jeffrey & Wandelt 2024)."""
    return x + x * x.abs() ** (alpha - 1)


def whitening(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation along the first dimension. A constant feature gets a deviation of 1."""
    mean, deviation = values.mean(0), values.std(0, correction=0)
    return mean, deviation.where(deviation > 1e-6 * (1 + mean.abs()), 1.0)
