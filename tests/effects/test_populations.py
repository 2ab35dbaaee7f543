"""The richer populations, against their definitions and against quadrature."""

import numpy as np
import pytest
import torch
from helpers import cadence, mock_model, plain_normal
from scipy import integrate, stats

from side import SideError
from side.effects import Drift, GammaDust, Lensing, MassSplit, MassStep, Stretch, SurveyScatter
from side.integrals.gamma import log_moment
from side.mocks.mock import TABLE_1
from side.priors import Priors
from side.simulator import Simulator, bind

TRUTH = TABLE_1 | {
    "theta1_mean": 0.4,
    "theta1_width": 0.7,
    "theta1_drift": -4.0,
    "theta1_width_drift": 2.0,
    "tau_drift": 3.0,
    "dust_shape": 2.0,
    "lensing": 1.0,
}
EFFECTS = {"a": Stretch(), "b": Drift(), "c": GammaDust(), "d": Lensing("Uniform(0, 3)")}


def test_draws_follow_the_definitions():
    simulator, population = bind(Simulator(), Priors(delta_t=0, effects=EFFECTS), cadence(3, z_range=(0.02, 0.15)))
    values = population.sample(5000, TRUTH)
    for s, z in enumerate(simulator.survey.each("z_c")):
        laws = {
            "theta1": stats.norm(0.4 - 4 * np.log1p(z), 0.7 * (1 + z) ** 2),
            "A_V": stats.gamma(2, scale=0.329 * (1 + z) ** 3 / 2),
            "delta_M": stats.norm(0, np.hypot(0.088, z)),
        }
        for name, law in laws.items():
            assert stats.kstest(values[name][:, s], law.cdf).statistic < 0.03, name


@pytest.mark.parametrize("shape", [0.3, 0.8, 1.0, 2.5, 6.0])
def test_the_gamma_moment_matches_quadrature(shape):
    for cut in (-8.0, -1.0, 0.3, 4.0, 20.0):
        weight = {"weight": "alg", "wvar": (shape - 1, 0)}
        moment = integrate.quad(stats.norm(cut).pdf, 0, max(cut, 0) + 8, epsabs=0, **weight)[0] / stats.norm.cdf(cut)
        assert float(log_moment(torch.tensor(shape), torch.tensor(cut))) == pytest.approx(np.log(moment), abs=2e-3)


def test_a_mock_of_all_of_them_is_recovered():
    simulator, population = mock_model(200, Priors(delta_t=0, effects=EFFECTS), truth=TRUTH, z_range=(0.01, 0.12))
    found = plain_normal(simulator, population).posterior(simulator.survey.points("flux"), 1024, 0).summary()
    for name, own in found.items():
        assert abs(own["mean"] - TRUTH[name]) < 3.3 * own["std"], name
    assert found["dust_shape"]["q025"] > 1 and found["theta1_width"]["q975"] < 1


def test_an_effect_that_cannot_apply_is_refused():
    with pytest.raises(SideError, match="needs several surveys"):
        bind(Simulator(), Priors(effects={"a": SurveyScatter()}), cadence())
    with pytest.raises(SideError, match="Leave priors.theta1"):
        bind(Simulator(), Priors(theta1="Normal(0, 2)", effects={"a": Stretch()}), cadence())


def test_a_mass_step_that_two_effects_have_is_applied_once(caplog):
    survey, free = cadence(12), {"mass_step": torch.tensor([0.1])}
    both = Priors(tau=0.3, mu_R=3, sigma_R=0.5, sigma_0=0.1, effects={"split": MassSplit(), "step": MassStep()})
    offsets = both.bind(survey, 42).given(free)["offset"]
    assert offsets.tolist() == pytest.approx(np.where(survey.each("host_logmass") >= 10, -0.05, 0.05))
    assert "split already includes step" in caplog.text
    with pytest.raises(SideError, match="two different settings"):
        Priors(effects={"step": MassStep(10.5), "split": MassSplit()})
