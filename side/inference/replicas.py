"""Quick simulations of a survey under its posterior, for the checks and the figures.

No photometry is simulated. Each replica of an SN draws new locals, and measures them with that SN's own normal.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from side.inference.normal_ia import NormalIa
from side.inference.ratios import Ratios
from side.inference.selection.term import Selection

_DRAWS_AT_ONCE = 2**20
_SELECTED_POPULATIONS = 16
"""Draws of selected SNe are costly to set up, so they share this many values of the globals."""


def _truths(normal_ia: NormalIa, selection: Selection | None, unit: Tensor) -> Tensor:
    """The coordinates u of SNe that the survey keeps, shape (draws, SNe, coordinates)."""
    population, found = normal_ia.population, []
    step = _DRAWS_AT_ONCE // population.size if selection is None else len(unit) // _SELECTED_POPULATIONS
    for part in unit.split(max(step, 1)):
        values = population.sample_locals(part)
        if selection is not None:
            values = selection.redraw(values, normal_ia.tile(part[None, :1]))
        found.append(normal_ia.summariser.coordinates.from_locals(values))
    return torch.cat(found)


def replicas(normal_ia: NormalIa, selection: Selection | None, unit: Tensor) -> Tensor:
    """Estimates of u, shape (1 + draws, SNe, coordinates): observed, then simulated at each of these globals.

    An estimate is the posterior mean under a normal prior that has the population's mean and deviation.
    """
    normal, true = normal_ia.ratios.normal[0], _truths(normal_ia, selection, unit)
    design, target = normal.design, normal.target
    if normal.shared is not None:
        target = target - normal.shared.coupling @ normal_ia.tile(unit[None]).shared[0].mean(0).float()
    centre, spread = true.mean(0).double(), true.std(0).double()
    scaled = design * spread[:, None]
    gain = spread[..., None] * torch.linalg.solve(scaled.mT @ scaled + torch.eye(design.shape[-1]), scaled.mT)
    found = [(centre + (gain @ (target[..., None] - design @ centre[..., None]))[..., 0]).float()[None]]
    for u in true.split(max(_DRAWS_AT_ONCE // len(design), 1)):
        noisy = torch.einsum("sij,nsj->nsi", design, u - centre) + torch.randn(u.shape)
        found.append((centre + torch.einsum("sij,nsj->nsi", gain, noisy)).float())
    return torch.cat(found)


def twins(normal_ia: NormalIa, selection: Selection | None, unit: Tensor, count: int) -> Iterator[Ratios]:
    """The ratios of `count` replicas of one survey."""
    ratios, normal, x = normal_ia.ratios, normal_ia.ratios.normal, normal_ia.tile(unit[None]).shared[0].mean(0)

    def measured(matrix: Tensor, truth: Tensor) -> Tensor:
        return (matrix * truth[:, None]).sum(-1) + torch.randn(matrix.shape[:-1])

    for u in _truths(normal_ia, selection, unit[torch.arange(count) % len(unit)]):
        target, nuisances = measured(normal.design, u), normal.nuisances
        if normal.shared is not None:
            target, u = target + normal.shared.coupling @ x.float(), torch.cat([u, x.expand(len(u), -1)], -1)
        if nuisances is not None:
            nuisances = replace(nuisances, target=measured(nuisances.coupling, u))
        yield replace(ratios, normal=replace(normal, target=target, nuisances=nuisances), rules=None)
