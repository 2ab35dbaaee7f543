"""Each check, on a posterior with a planted fault and on an exact one."""

from dataclasses import dataclass

import pytest
import torch
from helpers import mock_model
from scipy import stats
from torch.special import ndtr, ndtri

from side.checks.validation import Validator
from side.checks.verdict import verdict
from side.inference.posterior import Posterior
from side.priors import Priors
from side.sampling.target import Draws

NOISE = 0.2


@dataclass
class Known:
    """The probit of τ is measured with normal noise, and so is θ1. Faults are in deviations of the posterior."""

    population: object
    faulty: str = ""
    bias: float = 0.0
    width: float = 1.0

    def truncated(self):
        return self

    def resampled(self, posterior, count):
        return ndtr(0.5 + NOISE * torch.randn(count, 1))

    def trials(self, simulator, unit, block):
        theta1 = torch.randn(len(unit), 1)
        measured = torch.cat([ndtri(unit), theta1], 1) + NOISE * torch.randn(len(unit), 2)
        yield Surveys(measured), unit, theta1[..., None]

    def draws(self, measured, count, name):
        bias, width = (self.bias, self.width) if name == self.faulty else (0, 1)
        deviation = NOISE / (1 + NOISE**2) ** 0.5
        return measured / (1 + NOISE**2) + deviation * (bias + width * torch.randn(len(measured), count))

    def global_draws(self, data, draws):
        unit = ndtr(self.draws(data.measured[:, :1], draws, "tau"))[..., None]
        return Draws(unit, torch.full(unit.shape[:2], 1 / draws), None)

    def normal_chance(self, data, draws):
        return None

    def local_draws(self, data, unit, index):
        return self.draws(data.measured[:, 1:], len(unit), "theta1").T[..., None]


@dataclass
class Surveys:
    measured: torch.Tensor

    def survey(self, row):
        return Surveys(self.measured[row : row + 1])


@pytest.fixture(scope="module")
def population():
    priors = Priors(tau="Uniform(0.1, 1)", sigma_0=0.1, delta_M=0, R_V=3, delta_t=0)
    found = mock_model(1, priors)[1]
    found.local_names = ["theta1"]
    return found


def failures(estimator, seed=0, count=1400, false_alarm=0.01):
    validator = Validator(estimator, None, seed)
    return verdict(validator.examine(count), validator.examine(count // 3, Posterior({}, None, [])), false_alarm)


@pytest.mark.parametrize("name", ["tau", "theta1"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"bias": 0.2}, "too high"),
        ({"bias": -0.2}, "too low"),
        ({"width": 0.85}, "too narrow"),
        ({"width": 1.15}, "too wide"),
    ],
)
def test_a_planted_fault_is_caught_and_measured(population, name, fault, words):
    found = failures(Known(population, name, **fault))
    assert any(
        text.startswith(f"{name} fails over") and words in text and "budget" in text for text in found["failures"]
    )
    assert all(name in text for text in found["failures"])
    pulls = (found["pulls"] | found["local_pulls"])[name]
    assert pulls["mean"] == pytest.approx(fault.get("bias", 0), abs=4 * pulls["error"])
    assert pulls["std"] == pytest.approx(1 / fault.get("width", 1), abs=4 * pulls["std_error"] + 0.02)


def test_a_bias_shows_near_the_result_too(population):
    assert any("near the run's result" in text for text in failures(Known(population, "tau", 0.5))["failures"])


def test_an_exact_posterior_keeps_to_the_false_alarm_rate(population):
    alarms = sum(bool(failures(Known(population), seed, 210, 0.1)["failures"]) for seed in range(40))
    assert alarms <= stats.binom(40, 0.1).ppf(0.95)
