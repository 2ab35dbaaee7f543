"""Each SN's best fit under broad priors, with all that the misfit check needs of it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from side.simulator.derivatives import Group
from side.simulator.forward import ForwardModel
from side.simulator.offsets import SharedOffsets
from side.summaries.summariser import Summariser

_MODEL_ACCURACY = 2e-3
"""The fit's own model is good to about this share of a flux. A smaller error would count that against the data."""


@dataclass(frozen=True)
class Fit:
    """The best fits of a survey's SNe.

    Attributes:
        best: Shape (SNe, parameters).
        flux: The best fit's FLUXCAL, shape (points,).
        residual: (data - fit) / error.
        jacobian: d(fit / error) / d(parameter), shape (points, parameters).
        chi_square: Of each SN, with the priors' share. It is at most χ²-distributed with one degree a point.
    """

    best: Tensor
    flux: Tensor
    error: Tensor
    residual: Tensor
    jacobian: Tensor
    chi_square: Tensor


def best_fits(summariser: Summariser) -> Fit:
    """Fit the summariser's own survey, in the parameters of `side.simulator.coordinates`."""
    data = torch.tensor(summariser.simulator.survey.points("flux"), dtype=torch.float32)
    error, size = summariser.errors(data).maximum(_MODEL_ACCURACY * data.abs()), len(summariser.mean)
    best, cost = torch.empty(len(summariser.counts), size).double(), torch.empty(len(summariser.counts)).double()
    flux, jacobian = torch.empty_like(data), torch.empty(len(data), size, dtype=torch.float64)
    residual = torch.empty(len(data), dtype=torch.float64)

    def work(group: Group, _: slice, which: Tensor) -> None:
        found = summariser.fitter.solve(group, which, data[group.points], error[group.points])
        own, design, exact = group.whitened(which, found.best, data[group.points], error[group.points])
        best[group.supernovae] = found.best
        cost[group.supernovae] = found.cost - exact + design[..., -1].double().square().sum(-1)
        points, rows = group.points[group.real], design[group.real].double()
        flux[points], jacobian[points], residual[points] = own[group.real], rows[:, :size], rows[:, -1]

    summariser.each_batch(1, work, "Fitting light curves")
    return Fit(best, flux.double(), error.double(), residual, jacobian, cost)


def mean_sed_flux(summariser: Summariser, fit: Fit) -> np.ndarray:
    """The best fits' FLUXCAL at each point, with their ε set to zero."""
    flux, parameters = torch.empty(len(fit.flux)), fit.best.float()
    parameters[:, summariser.coordinates.epsilon] = 0

    def work(group: Group, _: slice, which: Tensor) -> None:
        flux[group.points[group.real]] = group.linearise(which, parameters[group.supernovae])[0][group.real]

    summariser.each_batch(1, work)
    return flux.double().numpy()


@torch.no_grad()
def fitted_flux(
    summariser: Summariser, other: ForwardModel, offsets: SharedOffsets, fit: Fit, supernovae: np.ndarray
) -> np.ndarray:
    """FLUXCAL and its standard error at every point of another cadence, for some of the SNe. Shape (2, points)."""
    group, slices = (
        Group(other, offsets, np.arange(len(supernovae)), summariser.delta_t),
        summariser.simulator.survey.slices,
    )
    flux, jacobian = group.linearise(group.supernovae, fit.best[supernovae].float())
    precision = torch.stack([fit.jacobian[slices[s]].T @ fit.jacobian[slices[s]] for s in supernovae.tolist()])
    lower = torch.linalg.cholesky_ex(precision + torch.diag(summariser.width**-2))[0].float()
    error = torch.linalg.solve_triangular(lower, jacobian[..., : lower.shape[-1]].mT, upper=False).norm(dim=1)
    return torch.stack([flux[group.real], error[group.real]]).numpy()
