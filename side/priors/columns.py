"""Parameters by name, held as the columns of one tensor.

A large model has hundreds of globals. Taking each out as a tensor of its own, and stacking them again where they are
used, would cost more than the likelihood itself.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import torch
from torch import Tensor


class Columns(Mapping[str, Tensor]):
    """A mapping that takes out a column only when it is asked for. `columns | more` adds or replaces entries.

    Args:
        places: The column of each name.
        matrix: Shape (..., names). Each entry has shape (...).
    """

    def __init__(self, places: Mapping[str, int], matrix: Tensor) -> None:
        self.places, self.matrix = places, matrix
        self.added: dict[str, Tensor] = {}
        self._taken: dict[str, Tensor] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name in self.added:
            return self.added[name]
        if name not in self._taken:
            self._taken[name] = self.matrix.select(-1, self.places[name])
        return self._taken[name]

    def __contains__(self, name: object) -> bool:
        return name in self.added or name in self.places

    def __iter__(self) -> Iterator[str]:
        return iter({**self.places, **self.added})

    def __len__(self) -> int:
        return len({*self.places, *self.added})

    def __or__(self, more: Mapping[str, Tensor]) -> "Columns":
        other = copy.copy(self)
        other.added = {**self.added, **more}
        return other


def stack(values: Mapping[str, Tensor], names: Sequence[str]) -> Tensor:
    """Some of the values, along a new last axis."""
    if isinstance(values, Columns) and values.added.keys().isdisjoint(names):
        return values.matrix.index_select(-1, _index(tuple(values.places[name] for name in names)))
    return torch.stack(torch.broadcast_tensors(*(values[name] for name in names)), -1)


def weighted_sum(values: Mapping[str, Tensor], names: Sequence[str], weights: Tensor) -> Tensor:
    """Each SN's own sum of some globals, for weights of shape (SNe, names). The result has shape (..., SNe)."""
    columns = stack(values, names)
    if columns.shape[-2:-1] == (1,):  # all SNe share the globals
        return columns[..., 0, :] @ weights.T.to(columns.dtype)
    return (columns * weights).sum(-1)


@lru_cache(256)
def _index(places: tuple[int, ...]) -> Tensor:
    return torch.tensor(places, dtype=torch.long)
