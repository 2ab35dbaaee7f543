"""Compiled loops for the few formulas that take most of a run's time, and the way from tensors into them.

An integral over an SN's locals takes hundreds of small steps. As tensors, each step would pass over all of the SNe in
memory, and again for its gradient. A loop takes a block of SNe through every step at once, with the derivatives written
out. Numba compiles it on first use and keeps the result on disk. It notices a change only in the loop's own file, so
after editing this one, delete the `__pycache__` folders.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
import torch
from scipy.special import erfcx
from torch import Tensor

BLOCK = 64
"""A loop works on so many elements at a time. The processor takes several of them in each instruction."""
ROOT_2PI = math.sqrt(2 * math.pi)


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """The function as Numba compiles it, with further options for that. Threads can run the result side by side.

    By default its arithmetic is kept as written. Numba may reorder an `inlined` part differently when that comes from
    the disk, and the first run after an installation would then differ from later ones.
    """
    jit = partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        return jit(cache=True)(function)
    except RuntimeError:  # no folder can be written to, so each process compiles it anew
        return jit()(function)


inlined = partial(compiled, forceinline=True)
"""For a function of plain numbers, which becomes part of each loop that calls it."""


def _fitted_hazard(knee: float, degree: int) -> np.ndarray:
    """The terms of (t + knee) × `mean_excess`, as a polynomial in y = (t - knee) / (t + knee)."""

    def scaled(y: np.ndarray) -> np.ndarray:
        t = knee * (1 + y) / (1 - y)
        return (math.sqrt(2 / math.pi) / erfcx(t / math.sqrt(2)) - t) * (t + knee)

    y = -np.cos(np.pi * np.arange(degree + 1) / (degree + 0.5))  # exact at t = 0, where a normal's two halves meet
    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebfit(y, scaled(y), degree))


_KNEE = 3.0
_HAZARD, _TAYLOR = tuple(_fitted_hazard(_KNEE, 15)), tuple(1 / math.factorial(n) for n in range(10))


@inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Eight terms, written out since only a loop that holds no other can take several elements at once."""
    low, high = c[0] + c[1] * x + (c[2] + c[3] * x) * x**2, c[4] + c[5] * x + (c[6] + c[7] * x) * x**2
    return low + high * x**4


@inlined
def exp(x: float) -> float:
    """The exponential, to 11 digits. The C library's own would take one element at a time."""
    x = -700.0 if x < -700 else 700.0 if x > 700 else x
    twos = np.rint(x * (1 / math.log(2)))
    rest = x - twos * math.log(2)
    found = _polynomial(_TAYLOR, rest) + (_TAYLOR[8] + _TAYLOR[9] * rest) * rest**8
    return found * np.int64(np.float64(twos + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)  # × 2^twos


@inlined
def mean_excess(t: float) -> float:
    """The mean by which a unit normal exceeds t ≥ 0, if it does. That is φ(t) / Φ(-t) - t, to 8 digits."""
    scale = 1 / (t + _KNEE)
    y = 1 - 2 * _KNEE * scale
    return (_polynomial(_HAZARD, y) + _polynomial(_HAZARD[8:], y) * y**8) * scale


@compiled
def load(table: np.ndarray, start: int, block: np.ndarray) -> None:
    """Copy some columns of a table into a block's first rows."""
    for row in range(len(table)):
        source = table[row, start : start + BLOCK]
        for i in range(len(source)):
            block[row, i] = source[i]


@compiled
def store(block: np.ndarray, start: int, table: np.ndarray) -> None:
    """The reverse of `load`."""
    for row in range(len(table)):
        target = table[row, start : start + BLOCK]
        for i in range(len(target)):
            target[i] = block[row, i]


@compiled
def add(target: np.ndarray, first: np.ndarray, second: np.ndarray, factor: float) -> None:
    """Add a multiple of the product of two rows of a block to a third."""
    for i in range(BLOCK):
        target[i] += factor * first[i] * second[i]


class _Looped(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, loop: Callable[..., None], outputs: int, slopes: bool, *inputs: Tensor) -> Tensor:
        shape, rows = np.broadcast_shapes(*(part.shape[1:] for part in inputs)), [len(part) for part in inputs]
        table = torch.empty(sum(rows), *shape, dtype=torch.float64)
        for own, part in zip(table.split(rows), inputs, strict=True):
            own.copy_(part)
        found = torch.empty(outputs * (1 + slopes * len(table)), *shape, dtype=torch.float64)
        loop(table.numpy().reshape(len(table), -1), found.numpy().reshape(len(found), -1))
        found = found.to(inputs[0].device)
        context.slopes, context.rows = found[outputs:].view(outputs, slopes * len(table), *shape), rows
        context.shapes = [part.shape for part in inputs]
        return found[:outputs].clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, of_outputs: Tensor) -> tuple[Tensor | None, ...]:
        total = context.slopes * of_outputs[:, None]
        parts = (total[0] if len(total) == 1 else total.sum(0)).split(context.rows)
        each = zip(parts, context.shapes, context.needs_input_grad[3:], strict=True)
        return None, None, None, *(part.sum_to_size(shape) if wanted else None for part, shape, wanted in each)


def looped(
    loop: Callable[..., None], lists: Sequence[Tensor], numbers: Sequence[Tensor | float], outputs: int = 1
) -> Tensor:
    """Run a compiled loop on each element of some tensors, whose shapes broadcast to (...).

    Args:
        loop: Takes a table of inputs with a column for each element, and fills a second table. That has a row for each
            output and then, if a gradient is wanted, each output's derivative by each row of the inputs.
        lists: The inputs that have several rows, each of shape (rows, ...). In the table they follow the numbers.
        numbers: The inputs that have one row, each of shape (...).

    Returns:
        The outputs in double precision, shape (outputs, ...).
    """
    inputs = [*(torch.as_tensor(part)[None] for part in numbers), *lists]
    axes = max(part.ndim for part in inputs)
    inputs = [part if part.ndim == axes else part[:, *[None] * (axes - part.ndim)] for part in inputs]
    slopes = torch.is_grad_enabled() and any(part.requires_grad for part in inputs)
    return _Looped.apply(loop, outputs, slopes, *inputs)
