"""What the fast paths need of `side.simulator.forward.ForwardModel`, which explains each member."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from torch import Tensor

from side.simulator.parts import Span


class Tables(Protocol):
    slices: list[slice]
    knot_shape: tuple[int, int]
    owner: Tensor
    channel: Tensor
    phase: Tensor
    weights: Tensor
    basis: Tensor
    knot_matrix: Tensor

    @property
    def band_counts(self) -> np.ndarray: ...

    def runs(self) -> tuple[np.ndarray, np.ndarray]: ...

    def within(self, span: Span) -> "Tables": ...

    def in_time(self, delta_t: Tensor) -> tuple[Tensor, Tensor]: ...

    @property
    def smooth_count(self) -> int: ...

    def smooth_and_grey(self, values: Mapping[str, Tensor]) -> tuple[list[Tensor], Tensor]: ...
