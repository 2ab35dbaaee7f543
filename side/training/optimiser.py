"""Adam, with Muon's orthogonalised momentum (Jordan et al. 2024) for the weight matrices.

On these small networks it reaches a lower loss than Adam alone in the same steps. torch's own Muon works in
bfloat16, which most CPUs only emulate, and takes no vectors.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_QUINTIC = (3.4445, -4.7750, 2.0315)
"""Iterating this odd polynomial takes singular values in (0, 1] to near 1."""


def orthogonalise(matrix: Tensor) -> Tensor:
    """The matrix with its singular vectors kept, and its singular values brought close to 1."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=_QUINTIC[1], alpha=_QUINTIC[2]), x, beta=_QUINTIC[0])
    return x


class Muon(torch.optim.Adam):
    """Updates `matrices` by Muon, scaled to Adam's typical step so that one learning rate serves both."""

    def __init__(self, others: Iterable[Tensor], matrices: Iterable[Tensor], rate: float) -> None:
        super().__init__([{"params": list(others)}, {"params": list(matrices)}], rate, (0.9, 0.99), fused=True)

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure is not None else None
        group = self.param_groups[1]
        with torch.no_grad():
            for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
                state = self.state[matrix]
                if not state:
                    state.update(step=torch.zeros(()), momentum=torch.zeros_like(matrix))
                direction = matrix.grad.lerp(state["momentum"].lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM)
                matrix.sub_(orthogonalise(direction), alpha=0.2 * group["lr"] * max(matrix.shape) ** 0.5)
                matrix.grad = None  # so that Adam passes it over
        super().step()
        return loss
