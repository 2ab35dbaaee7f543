"""A gamma law for A_V is an exponential times a power. So its integral is the exponential's, times a moment:

M(k, m) = the mean of x^(k - 1), for x ~ N(m, 1) above zero
"""

from functools import cache

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

_LOG_SHAPES, _STRETCHED = (np.log(0.1), np.log(30.0)), (-7.0, 7.0)
"""The table's range in ln k and in asinh(m)."""


def _scale(cut: Tensor) -> Tensor:
    """ln of a typical x. Dividing by its power leaves a table that changes slowly."""
    return (cut / 2).asinh()


@cache
def _table(shapes: int = 384, cuts: int = 384) -> Tensor:
    """ln M less (k - 1) `_scale`, by the trapezoid rule on nodes that crowd towards zero."""
    k, m = np.exp(np.linspace(*_LOG_SHAPES, shapes)), np.sinh(np.linspace(*_STRETCHED, cuts))[:, None]
    start, unit = np.maximum(m - 12, 0), 1 / np.maximum(-m / 8, 1)
    u = np.linspace(-6.5, 30, 256)
    away = np.logaddexp(0, v := u - np.exp(-u))
    log_x = np.log(start + unit * away)
    x = np.exp(log_x)
    log_weight = -np.logaddexp(0, -v) + np.log1p(np.exp(-u)) + x * (m - x / 2)
    moments = np.stack([logsumexp(log_weight + (own - 1) * log_x, -1) for own in k]) - logsumexp(log_weight, -1)
    return torch.tensor(moments - (k[:, None] - 1) * np.arcsinh(m.T / 2)).float()[None, None]


def log_moment(shape: Tensor, cut: Tensor) -> Tensor:
    """ln M for k = `shape` and m = `cut`. Beyond the table, the tabulated part keeps its last value."""
    ends = zip(torch.broadcast_tensors(cut.asinh(), shape.log()), (_STRETCHED, _LOG_SHAPES), strict=True)
    grid = torch.stack([(2 * x.float() - (low + high)) / (high - low) for x, (low, high) in ends], -1)
    rest = torch.nn.functional.grid_sample(_table(), grid.view(1, 1, -1, 2), "bilinear", "border", align_corners=True)
    return rest.view(grid.shape[:-1]) + (shape - 1) * _scale(cut)
