"""Hubble residuals: each SN's photometric distance, less the one that its redshift gives."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from side.effects import SharedDistance
from side.priors import Population
from side.simulator.offsets import SharedOffsets, grey_slopes
from side.survey import Survey


def hubble_residuals(
    survey: Survey, population: Population, free: Mapping[str, Tensor], modulus: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Each SN's residual in the fitted cosmology and its error, shape (2, SNe), mag.

    The error holds that of the distance, and whatever the model scatters a distance by: the redshift's error, peculiar
    velocities and lensing. A calibrator's residual is from its host's distance. An error that SNe share is counted in
    the error, and is not taken out of the residual.

    Args:
        free: Equally weighted draws of the free globals, shape (draws, 1).
        modulus: Each SN's distance modulus in the fiducial cosmology.
        distances: The mean and deviation of each photometric one, shape (2, SNe).
    """
    shared = [effect for effect in population.effects if isinstance(effect, SharedDistance)]
    given = population.given({**free, **{name: torch.zeros(1) for e in shared for name in e.nuisance_globals}})

    def mean(values: Tensor) -> np.ndarray:
        return torch.atleast_2d(values + torch.zeros(population.size)).double().mean(0).numpy()

    scatter = given["sigma_mu"].square() + given.get("sigma_lens", torch.zeros(())).square()
    scatter = sum((effect.shared_variance(given) for effect in shared), scatter + given.get("grey_variance", 0.0))
    if population.nuisances:
        slopes = grey_slopes(SharedOffsets(population, len(survey.owner)), np.bincount(survey.owner))
        scatter = scatter + slopes.square().sum(-1)
    variance = distances[1] ** 2 + mean(scatter)
    return np.stack([distances[0] - modulus - mean(given["distance"]), np.sqrt(variance)])


def supernova_facts(survey: Survey, residuals: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of supernovae.csv that place each SN on a Hubble diagram."""
    columns = {name: survey.each(name) for name in ("z", "z_c", "host_logmass")}
    columns |= {"host_mu": survey.each("host_mu")} if survey.calibrators.any() else {}
    return columns | {"hubble_residual": residuals[0], "hubble_residual_err": residuals[1]}
