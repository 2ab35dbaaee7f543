"""An efficiency in one magnitude m, written as a sum of smooth steps:

    S(m) = faint + Σ_k drop_k Φ((place_k - m) / blur_k)

Φ is the normal CDF. The mean of one such step over a population of SNe is a closed form, however sharp the step is.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

_KOLMOGOROV_NODES = np.geomspace(0.45, 2.3, 7)
"""Half of each blur of a logistic's steps, in its widths. They give it to 3e-4, and its tail to 3 % down to 1e-7."""
_WIDEST_STEP = 0.2
"""The widest range of magnitudes that one step of a table stands for. It is about the scatter of SNe at one redshift,
which hides finer detail."""
_EDGE = 1e-3
"""The blur of the step at the end of a table, mag."""


class Steps(NamedTuple):
    """The steps of one rule. Its parameters can move them all together, and make them all wider.

    Attributes:
        place: The magnitude of each step's midpoint, before the `shift`. Shape (steps,), as are the next two.
        blur: The standard deviation of each step before the `scale`, mag.
        drop: How much the efficiency falls across each step.
        faint: The efficiency beyond the faintest step.
        shift: What is added to every place. It has the shape of the rule's parameters.
        scale: What multiplies every blur.
    """

    place: Tensor
    blur: Tensor
    drop: Tensor
    faint: float = 0.0
    shift: Tensor = torch.zeros(())
    scale: Tensor = torch.ones(())


def _kolmogorov_weights() -> Tensor:
    mass = stats.kstwobign.pdf(_KOLMOGOROV_NODES) * _KOLMOGOROV_NODES
    return torch.tensor(mass / mass.sum())


_LOGISTIC = Steps(torch.zeros(len(_KOLMOGOROV_NODES)), 2 * torch.tensor(_KOLMOGOROV_NODES), _kolmogorov_weights())


def logistic_steps(limit: Tensor, width: Tensor) -> Steps:
    """A logistic is exactly a mixture of normals whose deviations are twice a Kolmogorov variate, times its width."""
    return _LOGISTIC._replace(shift=limit, scale=width)


def table_steps(magnitudes: Tensor, efficiencies: Tensor, holds_ends: bool = True) -> Steps:
    """The steps of an efficiency that is linear between rows, and either constant or 0 beyond the first and the last.

    The table's fall within each range of magnitudes becomes one step with the same mean and variance. So does its rise.
    """
    rows, values = magnitudes.double().numpy(), efficiencies.double().numpy()
    ranges = np.linspace(rows[0], rows[-1], math.ceil((rows[-1] - rows[0]) / _WIDEST_STEP) + 1)
    edges = np.union1d(rows, ranges)
    middle, length, fall = (edges[1:] + edges[:-1]) / 2, np.diff(edges), -np.diff(np.interp(edges, rows, values))
    group = 2 * np.searchsorted(ranges, middle) + (fall > 0)
    steps = [(0.0, 1.0, 0.0)] * (not fall.any())
    for own in (group == number for number in np.unique(group[fall != 0])):
        place = np.average(middle[own], weights=fall[own])
        variance = np.average((middle[own] - place) ** 2 + length[own] ** 2 / 12, weights=fall[own])
        steps.append((place, math.sqrt(variance), fall[own].sum()))
    if not holds_ends:
        steps += [(end, _EDGE, drop) for end, drop in ((rows[0], -values[0]), (rows[-1], values[-1])) if drop]
    place, blur, drop = torch.tensor(steps).T
    return Steps(place, blur, drop, float(values[-1]) * holds_ends)
