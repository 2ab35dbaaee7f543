"""The floor on a mock's errors."""

from dataclasses import replace

import numpy as np
import torch

from side.priors import Population
from side.priors.parameters import LOCALS, PARAMETERS
from side.simulator import SurveySimulator
from side.survey import Survey
from side.survey.lightcurve import FLUX_PER_MAG


def with_floor(simulator: SurveySimulator, population: Population) -> Survey:
    """The cadence, with its errors raised to the floor of a typical model SN.

    A faint peculiar SN's errors would otherwise give a normal one an absurd signal-to-noise ratio.
    """
    survey = simulator.survey
    typical = {name: torch.full((1, len(survey)), PARAMETERS[name].typical) for name in LOCALS}
    typical["epsilon"] = torch.zeros(1, len(survey), population.epsilon_size)
    typical = population.constants(1) | {name: value[None] for name, value in population.typical().items()} | typical
    flux = simulator.noiseless(typical)[0].double().numpy()
    error = np.maximum(survey.points("flux_err"), survey.error_floor * FLUX_PER_MAG * flux)
    curves = survey.with_points(flux=flux, flux_err=error).curves
    return replace(survey, curves=tuple(replace(curve, errors_final=True) for curve in curves))
