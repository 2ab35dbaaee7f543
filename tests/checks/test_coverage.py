"""On x ~ N(Θ, 0.05²) with a uniform prior, and on estimators that are wrong in known ways."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from side.checks.coverage import Cases, Marginal
from side.checks.regions import Calibration, intervals
from side.sampling.importance import weighted_draws
from side.sampling.target import Target, effective_size, resample

NOISE = 0.05
FAULTS = {"overconfident": {"width": 0.6}, "biased": {"bias": 1.0}}


def cases(truth, width=1.0, bias=0.0):
    parts = []
    for part in truth.split(1000):
        centre = (part + NOISE * (torch.randn_like(part) + bias))[:, None]

        def log_ratio(unit, centre=centre):
            return -((unit - centre) / (width * NOISE)).square().sum(-1) / 2

        draws = weighted_draws(Target(log_ratio, len(part), part.shape[1]), 512)
        parts.append(Cases.of(draws.unit, draws.weight, part))
    return Cases.join(parts)


@pytest.mark.parametrize("size", [1, 2])
def test_an_exact_posterior_passes(size):
    found = cases(torch.rand(3000, size)).summary()
    assert found["passed"] and max(found["max_deviation"], found["tarp"]["max_deviation"]) < found["band"]
    assert found["information"] == pytest.approx(-size * stats.norm(0, NOISE).entropy(), rel=0.12)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_posterior_fails(size, fault):
    found = cases(torch.rand(2000, size), **FAULTS[fault]).summary()
    assert not found["passed"] and found["max_deviation"] > 0.15 and found["tarp"]["max_deviation"] > found["band"]


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("fault", FAULTS)
def test_calibration_repairs_a_wrong_posterior(size, fault):
    def credibility(truth):
        """In closed form, for a fault that grows across the box."""
        bias, width = FAULTS[fault].get("bias", 0), FAULTS[fault].get("width", 1)
        error = (torch.randn_like(truth) + bias * (0.7 + 0.6 * truth)) / (width * (1.2 - 0.4 * truth))
        return stats.chi2.cdf(error.square().sum(-1), size)

    truth = torch.rand(48_000, size)
    calibration = Calibration(truth.numpy(), credibility(truth))
    for value in (0.25, 0.5, 0.75):
        held_out = credibility(torch.full((20_000, size), value))
        assert (held_out <= calibration.levels[0]).mean() < calibration.levels[0] - 0.1
        assert calibration.coverage(np.full(size, value), held_out) == pytest.approx(calibration.levels, abs=0.03)


def test_the_prior_passes_but_gains_nothing():
    found = cases(torch.rand(2000, 1), width=1e4).summary()
    assert found["passed"] and abs(found["information"]) < 0.03


def test_credibility_of_a_normal():
    unit = 0.5 + NOISE * torch.randn(1, 100_000, 1)
    found = Marginal(unit, torch.full((1, 100_000), 1e-5)).credibility(0.5 + NOISE * torch.tensor([[[-1.0], [2], [9]]]))
    assert found[0].tolist() == pytest.approx([0.683, 0.954, 1], abs=0.01)


def test_the_sampler_finds_a_tiny_correlated_posterior_and_its_normalisation():
    centre, factor = torch.tensor([0.2, 0.9, 0.5, 0.03]), 1e-3 * (torch.eye(4) + torch.ones(4, 4).tril())
    normal = torch.distributions.MultivariateNormal(centre, scale_tril=factor)
    (unit,), (weight,), (log_mean,), _ = weighted_draws(Target(lambda u: normal.log_prob(u) + 3, 1, 4), 8192)
    assert effective_size(weight) > 2000 and float(log_mean) == pytest.approx(3, abs=0.02)
    draws = unit[resample(weight, 8192)]
    assert ((draws.mean(0) - centre).abs() < 0.05 * normal.stddev).all()
    torch.testing.assert_close(draws.T.cov(), normal.covariance_matrix, rtol=0.1, atol=2e-7)
    assert math.isclose(float(weight.sum()), 1, rel_tol=1e-4)


def test_a_region_may_be_in_pieces():
    assert intervals(np.arange(6.0), np.array([1, 1, 0, 0, 1], dtype=bool)) == [[0, 2], [4, 5]]


def test_the_sampler_follows_a_curved_ridge():
    width = 0.01

    def log_ratio(unit):
        ridge = 0.2 + 2.4 * (unit[..., 0] - 0.5) ** 2
        return -(((unit[..., 1] - ridge) / width) ** 2 + ((unit[..., 0] - 0.5) / 0.12) ** 2) / 2

    draws = weighted_draws(Target(log_ratio, 1, 2), 8192)
    assert effective_size(draws.weight) > 2000
    assert abs(draws.log_mean - torch.tensor(2 * torch.pi * width * 0.12).log()) < 0.05
    assert abs(draws.weight[0] @ draws.unit[0, :, 1] - (0.2 + 2.4 * 0.12**2)) < 0.003
