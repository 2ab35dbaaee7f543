"""Frozen dataclasses of tensors that share their leading axes, and so can be sliced and joined as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Tensors:
    """Each field of a subclass is a tensor, another `Tensors`, or None for a part that the model does not have."""

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy with `change` applied to every tensor."""
        present = {name: part for name, part in vars(self).items() if part is not None}
        changed = {k: part.map(change) if isinstance(part, Tensors) else change(part) for k, part in present.items()}
        return replace(self, **changed)

    def __getitem__(self, index: Any) -> Self:
        return self.map(lambda tensor: tensor[index])

    def survey(self, row: int) -> Self:
        """One survey of several, still with a first axis of length 1."""
        return self[row : row + 1]

    @classmethod
    def join(cls, parts: Sequence[Self], axis: int) -> Self:
        """Concatenate several instances along an axis."""
        if len(parts) == 1:
            return parts[0]
        joined: dict[str, Any] = {}
        for name, first in vars(parts[0]).items():
            column = [getattr(part, name) for part in parts]
            if first is not None:
                joined[name] = first.join(column, axis) if isinstance(first, Tensors) else torch.cat(column, axis)
        return replace(parts[0], **joined)


def asinh(x: Tensor) -> Tensor:
    """`torch.asinh` from vectorised kernels, which is several times faster on a CPU. Not for gradients."""
    size = x.abs().clamp_(max=1e18)
    return size.square().add_(1).sqrt_().add_(size).log_().copysign_(x)


def interpolate(knots: Tensor, heights: Tensor, x: Tensor) -> Tensor:
    """Straight lines through heights of shape (..., knots), at x of shape (..., points), and flat beyond the ends."""
    x = x.clamp(knots[0], knots[-1])
    below = (torch.bucketize(x.contiguous(), knots) - 1).clamp(min=0)
    way = (x - knots[below]) / knots.diff()[below]
    shape = torch.broadcast_shapes(heights.shape[:-1], x.shape[:-1])
    heights, below = heights.expand(*shape, -1), below.expand(*shape, -1)
    return heights.gather(-1, below).lerp(heights.gather(-1, below + 1), way.to(heights.dtype))
