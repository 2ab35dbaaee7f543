"""Quick simulations of a survey under its posterior, for the checks and the figures.

No photometry is simulated. Each replica of an SN draws new locals, and measures them with that SN's own normal.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from side.inference.likelihood import Likelihood
from side.inference.ratios import Ratios

_DRAWS_AT_ONCE = 2**20
_SELECTED_POPULATIONS = 16
"""Draws of selected SNe are costly to set up, so they share this many values of the globals."""


def _truths(likelihood: Likelihood, unit: Tensor) -> Tensor:
    """The coordinates u of SNe that the survey keeps, shape (draws, SNe, coordinates)."""
    population, selection, found = likelihood.population, likelihood.selection, []
    step = _DRAWS_AT_ONCE // population.size if selection is None else len(unit) // _SELECTED_POPULATIONS
    for part in unit.split(max(step, 1)):
        values = population.sample_locals(part)
        if selection is not None:
            values = selection.redraw(values, likelihood.tile(likelihood.point(part[None, :1])))
        found.append(likelihood.summariser.coordinates.from_locals(values))
    return torch.cat(found)


def _mean_offsets(likelihood: Likelihood, unit: Tensor) -> Tensor | None:
    shared = likelihood.point(unit[None]).shared
    return None if shared is None else shared[0].mean(0)


def replicas(likelihood: Likelihood, unit: Tensor) -> Tensor:
    """Estimates of u, shape (1 + draws, SNe, coordinates): observed, then simulated at each of these globals.

    An estimate is the posterior mean under a normal prior that has the population's mean and deviation.
    """
    normal, true = likelihood.ratios.normal[0], _truths(likelihood, unit)
    design, target = normal.design, normal.target
    if normal.shared is not None and (x := _mean_offsets(likelihood, unit)) is not None:
        target = target - normal.shared.coupling @ x.float()
    centre, spread = true.mean(0).double(), true.std(0).double()
    scaled = design * spread[:, None]
    gain = spread[..., None] * torch.linalg.solve(scaled.mT @ scaled + torch.eye(design.shape[-1]), scaled.mT)
    found = [(centre + (gain @ (target[..., None] - design @ centre[..., None]))[..., 0]).float()[None]]
    for u in true.split(max(_DRAWS_AT_ONCE // len(design), 1)):
        noisy = torch.einsum("sij,nsj->nsi", design, u - centre) + torch.randn(u.shape)
        found.append((centre + torch.einsum("sij,nsj->nsi", gain, noisy)).float())
    return torch.cat(found)


def twins(likelihood: Likelihood, unit: Tensor, count: int) -> Iterator[Ratios]:
    """The ratios of `count` replicas of one survey."""
    ratios, normal, x = likelihood.ratios, likelihood.ratios.normal, _mean_offsets(likelihood, unit)

    def measured(matrix: Tensor, truth: Tensor) -> Tensor:
        return (matrix * truth[:, None]).sum(-1) + torch.randn(matrix.shape[:-1])

    for u in _truths(likelihood, unit[torch.arange(count) % len(unit)]):
        target, nuisances = measured(normal.design, u), normal.nuisances
        if normal.shared is not None and x is not None:
            target, u = target + normal.shared.coupling @ x.float(), torch.cat([u, x.expand(len(u), -1)], -1)
        if nuisances is not None:
            nuisances = replace(nuisances, target=measured(nuisances.coupling, u))
        yield replace(ratios, normal=replace(normal, target=target, nuisances=nuisances), kept=None)
