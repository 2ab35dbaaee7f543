"""Fits batches of light curves by the Gauss-Newton method, under a broad normal reference prior.

The reference prior only steadies the search, and is divided out of the result. Every fit starts from its mean,
whatever made the data, so the result is a function of the data alone.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from side.simulator.coordinates import Coordinates
from side.simulator.derivatives import Group

MOST_STEPS = 24
_CONVERGED = 0.25
"""A fit ends when its next step would lower χ² by less than this. That step still enters the normal."""
_POOR_FIT = 4.0
"""Above this χ² a point, the fit may be in a false minimum, and is started again elsewhere."""
_RESTARTS = {"theta1": (-2.5, 2.5), "delta_t": (-1.3, 1.3)}
"""Other starts, in deviations of the reference prior, for the only two coordinates that act far from linearly."""
_LONGEST_STEP = 2.0
"""The furthest that one step may move those two, in the same deviations."""
_NEARLY_THERE = 1.5
"""Once a step moves them by less than this, in their own units, the search turns from log fluxes to fluxes."""
_LEAST_PRECISION = 1e-6
"""Added to each coordinate's precision, so that a Cholesky factor exists when the data leave a direction free."""


class Solution(NamedTuple):
    """The fits of some light curves.

    Attributes:
        best: Their parameters, shape (curves, parameters).
        cost: Their χ², with the reference prior's share. Shape (curves,).
        corner: The part of `GaussNewton.factor` at the best fit that comes after ε's rows and columns.
        residuals: As in `Summary`.
        by_epsilon: What integrating ε out adds to the log likelihood at the best fit, shape (curves,).
    """

    best: Tensor
    cost: Tensor
    corner: Tensor
    residuals: Tensor
    by_epsilon: Tensor


class GaussNewton:
    """The fitter.

    Args:
        mean: The reference prior's mean of every parameter, shape (parameters,).
        width: Its deviations.
    """

    def __init__(self, coordinates: Coordinates, mean: Tensor, width: Tensor) -> None:
        self.coordinates, self.mean, self.width = coordinates, mean, width

    def solve(self, group: Group, which: Tensor, data: Tensor, error: Tensor, steps: int | None = None) -> Solution:
        """Fit FLUXCAL of shape (curves, points), where `which` is each curve's SN within the group.

        Args:
            steps: Cuts each fit short, and starts none again.
        """
        found = self._descend(group, which, data, error, self.mean.expand(len(which), -1), steps)
        points = group.real[which].sum(1)
        starts = [(name, away) for name in self.coordinates.names for away in _RESTARTS.get(name, ()) if not steps]
        for name, away in starts:
            poor = (found.cost > _POOR_FIT * points).nonzero()[:, 0]
            if not len(poor):
                break
            start, column = self.mean.repeat(len(poor), 1), self.coordinates.column(name)
            start[:, column] += away * self.width[column]
            other = self._descend(group, which[poor], data[poor], error[poor], start)
            better = other.cost < found.cost[poor] - 1
            for kept, new in zip(found, other, strict=True):
                kept[poor[better]] = new[better]
        return found

    def likelihood(self, group: Group, which: Tensor, data: Tensor, error: Tensor, found: Solution) -> Tensor:
        """The likelihood about zero, without the reference prior of u, as one upper triangular matrix.

        Its columns are the nuisances, u, the SN's own offsets and the data. It is NaN for a fit that failed.
        """
        coordinates, first, corner = self.coordinates, self.coordinates.epsilon_size, found.corner
        if coordinates.shared_size:  # the search does without these columns, which may be most of them
            flux, design = group.linearise(which, found.best.float(), shared=True)
            design[..., -1] = data - flux
            design *= (group.real[which] / error)[..., None]
            corner = self.factor(design, found.best - self.mean)[:, first:, first:]
        lower, whitened_step, best = corner[:, :-1, :-1], corner[:, -1, :-1, None], found.best[:, first:, None]
        precision = lower @ lower.mT
        pull = (lower @ whitened_step + precision[..., : best.shape[1]] @ best)[..., 0]

        u, reference = slice(coordinates.nuisance_size, best.shape[1]), self.width[coordinates.u] ** -2
        pull[:, u] -= reference * self.mean[coordinates.u]
        precision.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12)[:, u] -= reference
        factor, failed = torch.linalg.cholesky_ex(precision)
        target = torch.linalg.solve_triangular(factor, pull[..., None], upper=False)
        failed = (failed != 0) | ~found.corner.any(-1).any(-1)
        return torch.cat([factor.mT, target], -1).masked_fill_(failed[:, None, None], torch.nan)

    def log_height(self, found: Solution, matrix: Tensor) -> Tensor:
        """`Summary.log_height`, given the result of `likelihood`."""
        coordinates, best = self.coordinates, found.best[:, self.coordinates.epsilon_size :]
        size, reference = best.shape[1], ((found.best - self.mean) / self.width)[:, coordinates.u].square().sum(1)
        misses = (matrix[:, :size, :size] @ best[..., None])[..., 0] - matrix[:, :size, -1]
        by_nuisances = matrix.diagonal(dim1=1, dim2=2)[:, : coordinates.nuisance_size].log().sum(1)
        return found.by_epsilon - by_nuisances - (found.cost - reference - misses.square().sum(1)) / 2

    def factor(self, design: Tensor, offset: Tensor | None) -> Tensor:
        """The lower Cholesky factor of the normal equations. Its last row holds their whitened right side.

        Args:
            design: The whitened Jacobian, with the residuals as its last column. Shape (curves, points, columns).
            offset: Each parameter's distance from the reference prior's mean. None leaves out the reference prior of
                u, and the pull of every prior.
        """
        # numpy sees that the product is symmetric, and takes a third of torch's time.
        rows, coordinates = design.double().numpy(), self.coordinates
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            gram = torch.from_numpy(rows.mT @ rows)
        added = torch.full(gram.shape[-1:], _LEAST_PRECISION, dtype=torch.float64)
        added[coordinates.unit_normals] = 1
        if offset is not None:
            added[coordinates.u] += self.width[coordinates.u] ** -2
            gram[:, -1, : coordinates.parameter_count] -= offset / self.width**2
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal.mul_(1 + 1e-13).add_(added)
        diagonal[:, -1] = 1e200  # only the row to its left is needed, and this keeps the matrix positive
        return torch.linalg.cholesky_ex(gram)[0]

    def _descend(
        self, group: Group, which: Tensor, data: Tensor, error: Tensor, start: Tensor, steps: int | None = None
    ) -> Solution:
        """The model is nearly linear in log flux, so the search starts there and ends on the fluxes themselves."""
        coordinates, count = self.coordinates, len(which)
        size, first = coordinates.parameter_count, coordinates.epsilon_size
        nonlinear = [coordinates.column(name) for name in _RESTARTS if name in coordinates]
        best, trial = start.clone(), start.clone()
        cost = torch.full((count,), torch.inf, dtype=torch.float64)
        corner = torch.zeros(count, size + 1 - first, size + 1 - first, dtype=torch.float64)
        residuals, by_epsilon = torch.zeros(count, 3), torch.zeros(count, dtype=torch.float64)
        in_logs, active = torch.ones(count, dtype=torch.bool), torch.arange(count)
        steps = steps or MOST_STEPS
        for step in range(steps):
            at, rough, real = trial[active], in_logs[active], group.real[which[active]]
            flux, design = group.linearise(which[active], at.float())
            scale, residual = _compare(data[active], flux, error[active], rough)
            design *= (scale * real)[..., None]
            design[..., -1] = residual = residual * real
            factor = self.factor(design, at - self.mean)
            pull = factor[:, -1, :size]
            move = back_substitute(factor, pull)
            now = residual.double().square().sum(-1) + ((at - self.mean) / self.width).square().sum(-1)

            # A trial that lowers χ² is kept and stepped from. Any other is moved half-way back.
            lower = (now < cost[active]) & move.sum(-1).isfinite()
            kept = active[lower]
            best[kept] = at[lower]
            cost[kept] = now[lower]
            corner[kept] = factor[:, first:, first:][lower]
            residuals[kept] = _describe(residual, real)[lower]
            by_epsilon[kept] = (pull.square() / 2 - factor.diagonal(dim1=1, dim2=2)[:, :size].log())[lower, :first].sum(
                1
            )
            reach = (move[:, nonlinear] / self.width[nonlinear]).abs().amax(-1, keepdim=True)
            onward = at + move / (reach / _LONGEST_STEP).clamp(min=1)
            trial[active] = torch.where(lower[:, None], onward, (at + best[active]) / 2)

            near = move[:, nonlinear].abs().amax(-1) < _NEARLY_THERE
            leaving = active[rough & ((lower & near) | (step >= steps // 3))]
            in_logs[leaving], cost[leaving] = False, torch.inf
            stuck = ~lower & ((now - cost[active]).abs() < _CONVERGED)
            done = ~rough & ((lower & (pull.square().sum(-1) < _CONVERGED)) | stuck)
            if not len(active := active[~done]):
                break
        return Solution(best, cost, corner, residuals, by_epsilon)


def back_substitute(factor: Tensor, right: Tensor) -> Tensor:
    """Solve with the transpose of a factor's leading block. Padding the right side is faster than copying the block."""
    padded = torch.nn.functional.pad(right, (0, factor.shape[-1] - right.shape[-1]))
    return torch.linalg.solve_triangular(factor.mT, padded[..., None], upper=True)[:, : right.shape[-1], 0]


def asinh(x: Tensor) -> Tensor:
    """`torch.asinh` from vectorised kernels, which is several times faster on a CPU. Not for gradients."""
    size = x.abs().clamp_(max=1e18)
    return size.square().add_(1).sqrt_().add_(size).log_().copysign_(x)


def _compare(data: Tensor, flux: Tensor, error: Tensor, in_logs: Tensor) -> tuple[Tensor, Tensor]:
    """The factor that whitens the Jacobian, and the whitened residuals.

    The curves that `in_logs` marks are compared in asinh(flux / 2σ), a logarithm that allows negative fluxes.
    """
    scale, residual = 1 / error, (data - flux) / error
    if in_logs.any():
        measured, model = data * scale / 2, flux * scale / 2
        slope = (measured.square() + 1).sqrt()
        residual = torch.where(in_logs[:, None], 2 * slope * (asinh(measured) - asinh(model)), residual)
        scale = torch.where(in_logs[:, None], scale * slope / torch.hypot(model, torch.ones(())), scale)
    return scale, residual


def _describe(residual: Tensor, real: Tensor) -> Tensor:
    """`Summary.residuals`, from whitened residuals of shape (curves, points)."""
    size, points = residual.abs(), real.sum(-1)
    return torch.stack([size.sum(-1) / points, size.norm(dim=-1) / points.sqrt(), size.amax(-1)], -1).log1p()
