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


@torch.no_grad()
def simulate(
    summariser: Summariser, values: dict[str, Tensor], uniform: Tensor, opposed: bool = False
) -> tuple[Tensor, Tensor]:
    """Measured FLUXCAL of shape (surveys, points), given every parameter but ε. Also returns the ε that it drew.

    Args:
        uniform: Sets how far the summary falls from the truth, shape (surveys, SNe, coordinates). Only normal noise
            can be steered so. Any other instrument draws its own.
        opposed: Each second survey has the opposite of all the other random numbers of the one before it. Whatever is
            linear in those, such as what the light curves say of a zero point, then cancels between the two.
    """

    def normals(*shape: int) -> Tensor:
        if not opposed:
            return torch.randn(len(uniform), *shape)
        half = torch.randn((len(uniform) + 1) // 2, *shape)
        return torch.stack([half, -half], 1).flatten(0, 1)[: len(uniform)]

    simulator, coordinates = summariser.simulator, summariser.coordinates
    epsilon = normals(uniform.shape[1], coordinates.unit_normals.stop)
    if not summariser.noise.exact_likelihood:
        return simulator.check_finite(summariser.noise(simulator.noiseless(values | {"epsilon": epsilon}))), epsilon
    noise, truth = normals(len(simulator.survey.owner)), coordinates.from_locals(values)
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
    return simulator.check_finite(measured), epsilon
