"""The warning that a survey cannot constrain the cosmology."""

import numpy as np
import pytest
from helpers import cadence, mock_model, plain_normal

from side.checks.cures import cosmology_warnings
from side.effects import Cosmology
from side.inference.posterior import Posterior
from side.mocks.mock import TABLE_1
from side.priors import Priors
from side.simulator import Simulator, bind

DEEP = {"z_range": (0.02, 0.7), "visits": {f"{band}_LSST": [25, 6] for band in "riz"}}


@pytest.mark.slow
@pytest.mark.parametrize(("survey", "warned"), [({"z_range": (0.02, 0.04)}, True), (DEEP, False)])
def test_a_shallow_survey_is_told_so_and_a_deep_one_is_not(survey, warned):
    priors = Priors(delta_t=0, mu_R=3.0, sigma_R=0.5, effects={"cosmology": Cosmology(w=-1)})
    simulator, population = mock_model(60, priors, truth=TABLE_1 | {"omega_m": 0.4, "M_offset": 0.0}, **survey)
    posterior = plain_normal(simulator, population).posterior(simulator.survey.points("flux"), 2048, 0)
    assert any("cannot constrain the cosmology" in text for text in cosmology_warnings(population, posterior)) == warned


@pytest.mark.parametrize(("w", "warned"), [(-1, True), ("Uniform(-2, 0)", False)])
def test_a_narrow_pile_at_zero_is_no_measurement_unless_w_is_measured(w, warned):
    settings, random = Simulator(), np.random.default_rng(0)
    survey = cadence(3)
    population = bind(settings, Priors(effects={"cosmology": Cosmology(w=w)}), survey)[1]
    draws = {name: prior.sample((2000,)).numpy() for name, prior in population.globals.items()}
    draws |= {"omega_m": random.exponential(0.05, 2000), "w": random.normal(-0.7, 0.1, 2000)}
    found = cosmology_warnings(population, Posterior(draws, np.full(2000, 1 / 2000), survey.snids))
    assert any("omega_m is piled against" in text for text in found) == warned
