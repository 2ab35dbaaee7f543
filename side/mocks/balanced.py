"""Simulations whose random numbers are spread evenly.

The chance errors of a training set are shared by all SNe, so against the posterior's width they grow as
√(SNe / simulations). Quasi-random numbers make them far smaller for the same work. They give the locals, and
those few combinations of ε and the noise that move the summary. Each light curve by itself is still an exact draw
from the simulator.
"""

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from side.simulator.derivatives import Group
from side.summaries.gauss_newton import back_substitute
from side.summaries.summariser import Summariser


def even_uniforms(summariser: Summariser, surveys: int, size: int) -> Tensor:
    """Scrambled Sobol points of shape (surveys, SNe, size). Each SN takes a run of them, in order of redshift."""
    z = summariser.simulator.survey.each("z_c")
    sobol = torch.quasirandom.SobolEngine(size, scramble=True, seed=int(torch.randint(2**31, ())))
    points = sobol.draw(surveys * len(z), dtype=torch.float64).clamp(1e-9, 1 - 1e-9).view(len(z), surveys, size)
    return points[np.argsort(np.argsort(z, kind="stable"))].transpose(0, 1)


def strata(surveys: int, *shape: int) -> Tensor:
    """A Latin hypercube of shape (surveys, ...): over the surveys, each number visits each of so many cells once."""
    return torch.rand(*shape, surveys).argsort().to(torch.int16).movedim(-1, 0)


def normals_in(cells: Tensor, count: int) -> Tensor:
    """Unit normals, each within its own one of `count` equally likely cells."""
    return ndtri(((cells + torch.rand(cells.shape)) / count).clamp(1e-7, 1 - 1e-7)).contiguous()


@torch.no_grad()
def simulate(
    summariser: Summariser,
    values: dict[str, Tensor],
    uniform: Tensor,
    epsilon: Tensor | None = None,
    noise: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Measured FLUXCAL of shape (surveys, points), given every parameter but ε. Also returns the ε that it has.

    Args:
        uniform: Sets how far the summary falls from the truth, shape (surveys, SNe, coordinates). Only normal noise
            can be steered so. Any other instrument draws its own.
        epsilon: The unit normals that are steered, shape (surveys, SNe, normals). By default, they are new.
        noise: The unit normals of the flux noise, shape (surveys, points).
    """
    simulator, coordinates = summariser.simulator, summariser.coordinates
    epsilon = torch.randn(*uniform.shape[:2], coordinates.unit_normals.stop) if epsilon is None else epsilon.clone()
    if not summariser.noise.exact_likelihood:
        return simulator.check_finite(summariser.noise(simulator.noiseless(values | {"epsilon": epsilon}))), epsilon
    noise = torch.randn(len(uniform), len(simulator.survey.owner)) if noise is None else noise.clone()
    truth = coordinates.from_locals(values)
    error = summariser.errors(torch.tensor(simulator.survey.points("flux"), dtype=torch.float32))

    def steer(group: Group, surveys: slice, which: Tensor) -> None:
        """In the linear model the summary's error is a unit normal, which is replaced by the wanted one."""
        place, points, real = (surveys, group.supernovae), group.points[which], group.real[which]
        own, row = epsilon[place].flatten(0, 1), torch.arange(surveys.start, surveys.stop)
        row = row.repeat_interleave(len(group.supernovae))[:, None].expand_as(points)
        design = group.linearise(which, torch.cat([torch.zeros_like(own), truth[place].flatten(0, 1)], -1))[1]
        design *= (real / error[points])[..., None]
        design[..., -1] = (design[..., : own.shape[1]] @ own[..., None])[..., 0] + noise[row, points] * real
        factor, end = summariser.fitter.factor(design, None), coordinates.parameter_count
        change = torch.zeros(len(own), end, dtype=torch.float64)
        change[:, coordinates.u] = ndtri(uniform[place].flatten(0, 1)) - factor[:, -1, coordinates.u]
        move = back_substitute(factor, change)[..., None]
        epsilon[place] = (own - move[:, coordinates.unit_normals, 0].float()).unflatten(0, (-1, len(group.supernovae)))
        noise[row[real], points[real]] += (design[..., :end].double() @ move)[..., 0].float()[real]

    summariser.each_batch(len(uniform), steer, "Simulating light curves")
    flux = simulator.noiseless(values | {"epsilon": epsilon})
    measured = summariser.noise.mean(flux) + summariser.noise.variance(flux).sqrt() * noise
    return simulator.check_finite(summariser.noise.kept(flux, measured)), epsilon
