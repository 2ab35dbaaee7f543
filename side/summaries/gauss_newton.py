"""Fits batches of light curves by the Gauss-Newton method, under a broad normal reference prior.

The reference prior only steadies the search, and is divided out of the result. Every fit starts from its mean,
whatever made the data, so the result is a function of the data alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from side.simulator import one_curve
from side.simulator.coordinates import Coordinates
from side.simulator.derivatives import Group, plain_array

MOST_STEPS = 24
_POOR_FIT = 4.0
"""Above this χ² a point, the fit may be in a false minimum, and is started again elsewhere."""
_RESTARTS = {"theta1": (-2.5, 2.5), "delta_t": (-1.3, 1.3)}
"""Other starts, in deviations of the reference prior, for the only two coordinates that act far from linearly."""
_LEAST_PRECISION = 1e-6
"""Added to each coordinate's precision, so that a Cholesky factor exists when the data leave a direction free."""


class Solution(NamedTuple):
    """The fits of some light curves.

    Attributes:
        best: The best-fit parameters, shape (curves, parameters).
        cost: Each fit's χ², with the reference prior's share. Shape (curves,). It is infinite for a fit that failed.
    """

    best: Tensor
    cost: Tensor


class Expanded(NamedTuple):
    """The likelihoods of some light curves, in the model linearised at their best fits, and with ε integrated out.

    Attributes:
        matrix: One upper triangular matrix for each. Its columns are the nuisances, u, the SN's own offsets and the
            data. It has no reference prior of u, and is NaN for a fit that failed.
        log_height: As in `Summary`, as is `residuals`.
    """

    matrix: Tensor
    log_height: Tensor
    residuals: Tensor


class GaussNewton:
    """The fitter.

    Args:
        mean: The reference prior's mean of every parameter, shape (parameters,).
        width: The reference prior's standard deviations.
    """

    def __init__(self, coordinates: Coordinates, mean: Tensor, width: Tensor) -> None:
        self.coordinates, self.mean, self.width = coordinates, mean, width

    def solve(self, group: Group, which: Tensor, data: Tensor, error: Tensor, steps: int | None = None) -> Solution:
        """Fit FLUXCAL of shape (curves, points), where `which` is each curve's SN within the group.

        Args:
            steps: Cuts each fit short, and starts none again.
        """
        found = self._descend(group, which, data, error, self.mean.repeat(len(which), 1), steps or MOST_STEPS)
        points = group.real[which].sum(1)
        starts = [(name, away) for name in self.coordinates.names for away in _RESTARTS.get(name, ()) if not steps]
        for name, away in starts:
            poor = (found.cost > _POOR_FIT * points).nonzero()[:, 0]
            if not len(poor):
                break
            start, column = self.mean.repeat(len(poor), 1), self.coordinates.column(name)
            start[:, column] += away * self.width[column]
            other = self._descend(group, which[poor], data[poor], error[poor], start, MOST_STEPS)
            better = other.cost < found.cost[poor] - 1
            for kept, new in zip(found, other, strict=True):
                kept[poor[better]] = new[better]
        return found

    def _descend(self, group: Group, which: Tensor, data: Tensor, error: Tensor, at: Tensor, steps: int) -> Solution:
        """Move the parameters `at` downhill, in place."""
        arrays = map(plain_array, (group.parameters_to_knots, data, error))
        prior = torch.stack([self.mean, self.width]).numpy()
        cost = one_curve.descend(group.tables, group.spans[which].numpy(), *arrays, prior, at.numpy(), steps)
        return Solution(at, torch.from_numpy(cost))

    def expand(
        self, group: Group, which: Tensor, data: Tensor, error: Tensor, found: Solution, shared: bool
    ) -> Expanded:
        """The likelihoods about the fits that `solve` found. Only with `shared` do they have the offsets."""
        coordinates, best, real = self.coordinates, found.best.float(), group.real[which]
        first, size = coordinates.epsilon_size, coordinates.parameter_count
        _, design, cost = group.whitened(which, best, data, error, shared)
        residual = design[..., -1].clone()
        design[..., -1] = about_zero = residual + torch.linalg.vecdot(design[..., :size], best[:, None])
        factor = self.factor(design, None)
        at_zero = cost + (about_zero.double().square() - residual.double().square()).sum(-1)
        left = at_zero - factor[:, -1, :size].square().sum(-1)
        log_height = -left / 2 - factor.diagonal(dim1=1, dim2=2)[:, coordinates.unit_normals].log().sum(-1)
        failed = ~(found.cost + factor[:, -1].sum(-1)).isfinite()
        factor[failed] = torch.nan
        return Expanded(factor[:, first:, first:-1].mT, log_height.where(~failed, torch.nan), _describe(residual, real))

    def factor(self, design: Tensor, offset: Tensor | None) -> Tensor:
        """The lower Cholesky factor of the normal equations. Its last row holds their whitened right side.

        Args:
            design: The whitened Jacobian, with the residuals as its last column. Shape (curves, points, columns).
            offset: Each parameter's distance from the reference prior's mean. None leaves out the reference prior of
                u, and the pull of every prior.
        """
        precision = torch.full(design.shape[-1:], _LEAST_PRECISION, dtype=torch.float64)
        precision[self.coordinates.unit_normals] = 1
        if offset is not None:
            precision[self.coordinates.u] += self.width[self.coordinates.u] ** -2
        pull = torch.zeros(len(design), 0) if offset is None else -offset / self.width**2
        return torch.from_numpy(
            one_curve.factor(plain_array(design), precision.numpy(), plain_array(pull, torch.double))
        )


def back_substitute(factor: Tensor, right: Tensor) -> Tensor:
    """Solve with the transpose of a factor's leading block. Padding the right side is faster than copying the block."""
    padded = torch.nn.functional.pad(right, (0, factor.shape[-1] - right.shape[-1]))
    return torch.linalg.solve_triangular(factor.mT, padded[..., None], upper=True)[:, : right.shape[-1], 0]


def _describe(residual: Tensor, real: Tensor) -> Tensor:
    """`Summary.residuals`, from whitened residuals of shape (curves, points)."""
    size, points = residual.abs(), real.sum(-1)
    return torch.stack([size.sum(-1) / points, size.norm(dim=-1) / points.sqrt(), size.amax(-1)], -1).log1p()
