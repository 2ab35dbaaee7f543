import numpy as np
import pytest
import torch
from helpers import cadence
from scipy import stats

from side.errors import SideError
from side.mocks.mock import TABLE_1
from side.priors import Priors


def bound(**settings):
    return Priors(**settings).bind(cadence(2, sigma_pec=150), 42)


def follows(draws, distribution):
    return stats.kstest(np.ravel(draws), distribution.cdf).pvalue > 0.001


def laws(population, tau, sigma_0, mu_R, sigma_R):
    sigma_mu = 5 / np.log(10) * 150 / 299792.458 / cadence(2).each("z_c")
    return {
        "theta1": stats.norm(),
        "delta_M": stats.norm(0, np.hypot(sigma_0, sigma_mu)),
        "A_V": stats.expon(scale=tau),
        "R_V": stats.truncnorm((1.2 - mu_R) / sigma_R, np.inf, mu_R, sigma_R),
        "delta_t": stats.uniform(-7.5, 15),
    }


GLOBAL_LAWS = {
    "tau": stats.halfcauchy(),
    "sigma_0": stats.halfcauchy(scale=0.1),
    "mu_R": stats.uniform(1.2, 3.8),
    "sigma_R": stats.halfnorm(scale=2),
}


def test_draws_follow_table_1():
    population, truth = bound(), TABLE_1 | {"mu_R": 1.6}
    draws, held = population.sample(20_000), population.sample(20_000, truth)
    for name, law in GLOBAL_LAWS.items():
        assert follows(draws[name], law), name
    for name, law in laws(population, **truth).items():
        assert follows(law.cdf(held[name].numpy()), stats.uniform()), name


def test_density_is_table_1():
    population = bound()
    values = {name: value[0] for name, value in population.sample(1, TABLE_1).items()}
    every = GLOBAL_LAWS | laws(population, **TABLE_1) | {"epsilon": stats.norm()}
    expected = sum(law.logpdf(values[name].numpy()).sum() for name, law in every.items())
    assert float(population.log_density(values)) == pytest.approx(expected, abs=1e-3)


def test_truncation_keeps_the_shape_even_in_a_tiny_box():
    population = bound().truncated({"tau": (0.2, 3.0), "sigma_R": (8.0, 8.0001)})
    draws, law = population.sample(20_000), stats.halfcauchy()
    assert follows((law.cdf(draws["tau"]) - law.cdf(0.2)) / (law.cdf(3) - law.cdf(0.2)), stats.uniform())
    assert follows(draws["sigma_R"], stats.uniform(8, 1e-4))
    assert follows(population.to_unit(draws), stats.uniform())


def test_parameters_can_be_fixed_replaced_and_bounded():
    population = bound(sigma_0=0.05, tau="Gamma(4, rate=10)", R_V=2.5, bounds={"theta1": [-1, 2]})
    assert list(population.globals) == ["tau"] and "R_V" not in population.local_names
    draws = population.sample(5000)
    assert follows(draws["tau"], stats.gamma(4, scale=0.1)) and follows(draws["theta1"], stats.truncnorm(-1, 2))
    assert (draws["R_V"] == 2.5).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tau": "HalfCouchy(1)"}, "priors.tau: unknown distribution HalfCouchy. Did you mean HalfCauchy"),
        ({"tau": "Normal(0.3, 0.1)"}, "allows negative values"),
        ({"mu_R": "Uniform(5, 1)"}, "priors.mu_R=Uniform"),
        ({"mu_R": "Normal(open('x'), 1)"}, "neither a number nor a valid distribution"),
        ({"sigma_R": 0}, "priors.sigma_R=0 must be above zero"),
        ({"bounds": {"mu_R": [6, 7]}}, "some mass in priors.bounds.mu_R"),
        ({"bounds": {"tua": [0, 1]}}, "priors.bounds.tua is not a parameter"),
    ],
)
def test_bad_priors_name_their_key(settings, message):
    with pytest.raises(SideError, match=message):
        bound(**settings)


def test_sampling_obeys_the_seed():
    population = bound()
    torch.manual_seed(1)
    first = population.sample(4)["A_V"]
    torch.manual_seed(1)
    assert (population.sample(4)["A_V"] == first).all() and (population.sample(4)["A_V"] != first).all()
