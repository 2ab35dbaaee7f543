"""The sampler, on posteriors that are known."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.special import ndtri

from side.sampling import sampler
from side.sampling.report import SamplerReport
from side.sampling.sampler import ROUGH, sample
from side.sampling.target import Target


def target_of(log_ratio, size, surveys=1, **options):
    @torch.enable_grad()
    def with_slope(unit):
        unit = unit.detach().requires_grad_()
        value = log_ratio(unit)
        return value.detach(), torch.autograd.grad(value.sum(), unit)[0]

    return Target(log_ratio, surveys, size, with_slope, **options)


def assert_follows(values, weight, law, effective):
    """The weighted CDF is within the 99.9 % band of so many independent draws."""
    order = values.argsort()
    assert np.abs(weight[order].cumsum(0).numpy() - law.cdf(values[order])).max() < 1.95 / np.sqrt(effective)


def ridge_and_edge(unit):
    """A thin parabola like that of Ωm and w, and a scale whose posterior is a half-normal that peaks at zero."""
    across = (unit[..., 1] - 0.2 - 2 * (unit[..., 0] - 0.5) ** 2) / 0.02
    return -(across**2 + ((unit[..., 0] - 0.5) / 0.12) ** 2 + (unit[..., 2] / 0.01) ** 2) / 2


@pytest.mark.parametrize("offsets", [0, 147])
def test_a_ridge_and_an_edge_among_many_correlated_offsets(offsets):
    design = torch.randn(offsets // 2, offsets, dtype=torch.float64) * 2
    data = torch.randn(offsets // 2, dtype=torch.float64) * 20

    def log_ratio(unit):
        return ridge_and_edge(unit) - (ndtri(unit[..., 3:]) @ design.T - data).square().sum(-1) / 2

    (unit,), (weight,), _, (report,) = sample(
        target_of(log_ratio, 3 + offsets, normal_prior=torch.arange(3 + offsets) > 2), 8192
    )
    assert report.warnings() == [] and report.effective_draws >= 1000
    assert_follows(unit[:, 0], weight, stats.norm(0.5, 0.12), report.effective_draws)
    assert_follows(unit[:, 1] - 2 * (unit[:, 0] - 0.5) ** 2, weight, stats.norm(0.2, 0.02), report.effective_draws)
    assert_follows(unit[:, 2], weight, stats.halfnorm(0, 0.01), report.effective_draws)
    if offsets:
        covariance = torch.linalg.inv(design.T @ design + torch.eye(offsets))
        white = (ndtri(unit[:, 3:]) - covariance @ design.T @ data) @ torch.linalg.cholesky(covariance).inverse().T
        assert white.mean(0).abs().max() < 4 / np.sqrt(report.effective_draws) and (white.std(0) - 1).abs().max() < 0.1


def test_a_costly_ratio_whose_many_globals_are_nearly_normal_needs_no_chains():
    def log_ratio(unit):
        return (30 * unit.log() + 60 * (1 - unit).log()).sum(-1)

    (unit,), (weight,), _, (report,) = sample(target_of(log_ratio, 20), 2048, costly=True)
    assert report.r_hat is None and report.effective_draws >= 1000 and not report.warnings()
    assert_follows(unit[:, 0], weight, stats.beta(31, 61), report.effective_draws)


def test_chains_redo_only_the_surveys_whose_weights_fail(monkeypatch):
    centres = torch.tensor([0.3, 0.5, 0.7], dtype=torch.float64)

    def target(rows):
        def log_ratio(unit):
            return -((unit[..., 0] - centres[rows, None]) / 0.02).square() / 2

        return target_of(log_ratio, 1, len(rows), subset=target)

    verdicts = iter([0.1, 0.9, 0.1, 0.9, 0.9])  # the second survey fails all three tries
    monkeypatch.setattr(SamplerReport, "of_weights", lambda weights: SamplerReport(500, pareto_k=next(verdicts)))
    draws = sample(target(torch.arange(3)), 512, ROUGH)
    assert [report.r_hat is not None for report in draws.reports] == [False, True, False]
    for unit, weight, centre in zip(draws.unit, draws.weight, centres.tolist(), strict=True):
        assert_follows(unit[:, 0], weight, stats.norm(centre, 0.02), ROUGH)


def test_chains_that_sit_in_different_modes_raise_the_warning(monkeypatch):
    def log_ratio(unit):
        return (-((ndtri(unit[..., :1]) - torch.tensor([-1.0, 1.0])) / 0.05).square() / 2).logsumexp(-1)

    target, start = target_of(log_ratio, 2), torch.tensor([[-1.0, 0.0], [1.0, 0.0]]).double().repeat(4, 1)[None]
    normal = sampler.Gaussian(torch.zeros(1, 1, 2).double(), torch.eye(2).double()[None])
    monkeypatch.setattr("side.sampling.chains._MOST_LEAPS", 3)
    (report,) = sampler.run_chains(target, normal, start, ROUGH, 1.01, 156)[1]
    assert report.r_hat > 1.3 and "R-hat is" in report.warnings()[0]


def test_a_wall_in_the_bulk_of_the_posterior_raises_divergences(monkeypatch):
    monkeypatch.setattr(sampler, "MANY_GLOBALS", 0)
    monkeypatch.setattr("side.sampling.chains._MOST_LEAPS", 3)
    (report,) = sample(target_of(lambda unit: 0 * unit[..., 0] - 1e6 * (unit[..., 0] > 0.7), 2), 512, 2 * ROUGH).reports
    assert "transitions diverged" in report.warnings()[0]


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_is_that_of_the_weights_tail(k):
    weights = stats.genpareto(k).ppf((np.arange(20_000) + 0.5) / 20_000)
    report = SamplerReport.of_weights(weights / weights.sum())
    assert report.pareto_k == pytest.approx(k, abs=0.05) and ("Pareto k" in "".join(report.warnings())) == (k > 0.7)


@pytest.mark.parametrize(("weights", "fails"), [(np.full(1000, 1e-3), False), (np.eye(1000)[0], True)])
def test_even_weights_pass_and_a_single_one_fails(weights, fails):
    report = SamplerReport.of_weights(weights)
    assert np.isfinite(report.pareto_k) and bool(report.warnings()) == fails
