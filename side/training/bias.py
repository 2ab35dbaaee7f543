"""A quick measure of the default estimator's bias.

At the true Θ, the gradient of an exact ln r has a mean of zero. A mean of g moves the posterior by C g, for its
covariance C. That takes no sampling, and on balanced simulations it is sharp with few of them.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.inference.ratios import Ratios
from side.mocks.balanced import even_uniforms, simulate
from side.progress import progress
from side.seeds import seeded
from side.training.diagnostics import Bias

_SETS = 8
"""Independent sets of simulations, whose scatter gives the error."""


def balanced_ratios(estimator: Integrated, unit: Tensor) -> Ratios:
    """Surveys at globals of shape (surveys, globals), whose locals and noise are evenly spread over all of them.

    Their flux errors are those that the estimator holds.
    """
    summariser, population = estimator.summariser, estimator.population
    size = len(summariser.coordinates)
    errors, uniform = even_uniforms(summariser, len(unit), size + len(population.local_names)).tensor_split([size], -1)
    values = population.constants(len(unit)) | population.from_unit(unit)
    values |= population.sample_locals(unit, uniform.movedim(-1, 0))
    return estimator.observe_fresh(simulate(summariser, values, errors))


def score_bias(estimator: Integrated, posterior: Posterior, seed: int, light_curves: int = 6000) -> Bias:
    """Each global's bias at the posterior's centre, from so many light curves, and from at least eight surveys.

    The simulations have no selection, no contaminants and exact redshifts, so this measures the network alone.
    """
    estimator = replace(estimator.with_known_redshifts(), selection=None, classifier=None)
    population = estimator.population
    surveys, scores = math.ceil(light_curves / _SETS / population.size), []
    with seeded(seed, "bias"):
        x = ndtri(estimator.resampled(posterior, 4096).double().clamp(1e-7, 1 - 1e-7))
        centre, covariance = x.median(0).values, x.T.cov().view(x.shape[1], -1)
        for name in population.noise_globals:
            held = population.globals[name].cdf(estimator.summariser.offsets.at[name][0])
            centre[list(population.globals).index(name)] = ndtri(held)
        unit = ndtr(centre).expand(surveys, -1)
        for _ in progress(range(_SETS), "Measuring the bias"):
            data = balanced_ratios(estimator, unit)
            slope = estimator.likelihood(data).with_slope(unit[:, None])[1]
            scores.append(slope.mean((0, 1)) * (-centre.square() / 2).exp() / math.sqrt(2 * math.pi))
    shifts = (torch.stack(scores) @ covariance / covariance.diagonal().sqrt()).numpy()
    return {
        name: {"mean": float(found.mean()), "error": float(found.std(ddof=1) / np.sqrt(_SETS)), "degrees": _SETS - 1}
        for name, found in zip(population.globals, shifts.T, strict=True)
    }
