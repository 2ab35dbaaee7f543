"""How well a fitted model describes SNe that it was not fitted to."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from side.inference.posterior import Posterior
from side.inference.selection.term import Selection
from side.priors import Priors
from side.sed.likelihood import ModelLikelihood
from side.sed.trainer import Fitted, plain_estimator, with_sed
from side.seeds import derive
from side.simulator import Simulator
from side.survey import Survey

HUBBLE_FLOW = 0.025
"""Below this redshift, peculiar velocities make much of the Hubble scatter."""
_FEWEST = 3


def labels_of(survey: Survey) -> np.ndarray:
    """Each SN's survey. One that several saw goes with the first."""
    return np.array([name.partition("+")[0] for name in survey.samples or [survey.name] * len(survey)])


def split(survey: Survey, share: float, seed: int) -> tuple[Survey, Survey]:
    """The SNe to train on, and a share to hold out that is spread evenly over the surveys and their redshifts."""
    order = np.lexsort((survey.each("z_c"), labels_of(survey)))
    places = (np.arange(len(survey) + 1) * share + np.random.default_rng(derive(seed, "held out")).random()) // 1
    held = np.isin(np.arange(len(survey)), order[np.diff(places) > 0])
    taught, tested = (tuple(survey.curves[s] for s in np.flatnonzero(own)) for own in (~held, held))
    return replace(survey, curves=taught, truth=None), replace(survey, curves=tested, truth=None)


def score(fitted: Fitted, settings: Simulator, priors: Priors, survey: Survey, seed: int) -> dict[str, Any]:
    """The ln likelihood of a survey at the fitted values, and its Hubble scatter in mag: in all, and by survey."""
    estimator = plain_estimator(settings, fitted.model, with_sed(priors, True), survey, fitted.values)
    population, at = (
        estimator.population,
        estimator.summariser.offsets.at,
    )  # a global that was not fitted is at its median
    if survey.rules:
        centre = {name: (float(value), fitted.globals.get(name, (0, 1))[1]) for name, value in at.items()}
        estimator = replace(estimator, selection=Selection(estimator.summariser, population, centre, seed))
    likelihood = ModelLikelihood(estimator)
    with torch.no_grad():
        each = likelihood(population.to_unit(at)[0].double(), likelihood.shape).numpy()

    point = Posterior({name: value.numpy() for name, value in at.items()}, np.ones(1), survey.snids)
    distances = estimator.distances(survey.points("flux"), point, seed=seed)[0]
    residuals = distances - estimator.summariser.simulator.fiducial_modulus - population.given(at)["distance"].numpy()
    flow, labels = survey.each("z_c") > HUBBLE_FLOW, labels_of(survey)
    groups = {"all": flow} | {name: flow & (labels == name) for name in sorted(set(labels)) if len(set(labels)) > 1}
    scatter = {name: float(residuals[own].std(ddof=1)) for name, own in groups.items() if own.sum() >= _FEWEST}
    return {"ln_likelihood": each, "hubble_scatter": scatter}
