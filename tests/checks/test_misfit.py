from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import VISITS, config_of, mock_model, plain_normal
from scipy import stats

from benchmarks.instruments import Outliers
from side.checks.band_misfit import band_residuals
from side.checks.bounds import timing_warnings
from side.checks.misfit import check_fit, influence
from side.mocks.mock import Mock
from side.nuts.fitting import Fitter
from side.priors import Priors
from side.runs.building import read_model
from side.simulator import Simulator
from side.summaries.best_fit import best_fits
from side.summaries.summariser import Summariser


@pytest.fixture(scope="module")
def trained():
    simulator, population = mock_model(24, visits=VISITS | {"g_CSP": [22.5, 7]})
    return simulator, population, plain_normal(simulator, population)


def check(trained, survey, **options):
    simulator, population, estimator = trained
    simulator = simulator.on(survey)
    return check_fit(simulator, population, estimator.posterior(survey.points("flux"), 2048, 0), estimator, **options)


@pytest.mark.slow
@pytest.mark.parametrize("replicas", [2**23, 0], ids=["usual", "as few as a very large survey gets"])
def test_clean_mocks_keep_to_the_false_alarm_rate(trained, monkeypatch, replicas):
    monkeypatch.setattr("side.checks.misfit._MOST_REPLICAS", replicas)
    monkeypatch.setattr("side.checks.misfit._NULL_LIGHT_CURVES", 20_000)
    simulator, population, _ = trained
    mocks = (Mock(seed=seed).observe(simulator.on(simulator.survey), population) for seed in range(20))
    alarms = sum(bool(check(trained, survey, false_alarm=0.1).warnings) for survey in mocks)
    assert alarms <= stats.binom(20, 0.1).ppf(0.95)


def test_a_shifted_band_is_named_and_measured(trained):
    survey = trained[0].survey
    flux = survey.points("flux") * np.where(survey.points("band") == "g_CSP", 10 ** (-0.4 * 0.05), 1)
    found = check(trained, survey.with_points(flux=flux))
    row = found.bands["band"].index("g_CSP")
    assert np.abs(found.bands["sigmas"]).argmax() == row and any("g_CSP (" in text for text in found.warnings)
    assert found.bands["offset_mag"][row] == pytest.approx(0.05, abs=0.006)


def test_band_statistics_hold_where_the_search_stopped_short(trained):
    simulator, population, _ = trained
    fitter, survey = Fitter(simulator, population), simulator.survey
    fit, rows = fitter.fit(), survey.slices[0]
    away = 0.3 * torch.randn(fit.best.shape[1], generator=torch.Generator().manual_seed(0)).double()
    short = replace(fit, best=fit.best + away, residual=fit.residual - fit.jacobian @ away)
    table = band_residuals(survey, short, fitter.mean, fitter.width, 0.01)[0]

    # In the linear model the data are normal, so a band's χ² given the others is a difference of two χ².
    jacobian = fit.jacobian[rows]
    data = (fit.residual[rows] + jacobian @ (fit.best[0] - fitter.mean[0])).numpy()
    covariance = np.eye(len(data)) + (jacobian * fitter.width[0] ** 2 @ jacobian.T).numpy()

    def chi_square(kept):
        return data[kept] @ np.linalg.solve(covariance[np.ix_(kept, kept)], data[kept])

    bands = survey.curves[0].band
    expected = [chi_square(bands != "") - chi_square(bands != band) for band in table["band"][: len(set(bands))]]
    assert table["chi2"][: len(expected)] == pytest.approx(expected, rel=1e-5)


def test_a_faint_and_a_ragged_supernova_are_named(trained):
    survey = trained[0].survey
    curves = list(survey.curves)
    curves[3] = replace(curves[3], flux=curves[3].flux / 10)
    curves[7] = replace(curves[7], flux=curves[7].flux * (1 + 0.2 * (-1) ** np.arange(len(curves[7]))))
    flags = check(trained, replace(survey, curves=tuple(curves))).supernovae["flag"]
    assert "unusual" in flags[3] and "poor-fit" in flags[7] and sum(map(bool, flags)) == 2


@pytest.mark.parametrize(("ragged", "misses"), [(1, False), (24, True)])
def test_the_survey_is_not_blamed_for_one_supernova(trained, ragged, misses):
    survey = trained[0].survey
    zigzag = 1 + 0.2 * (-1) ** np.arange(len(survey.owner)) * (survey.owner < ragged)
    found = check(trained, survey.with_points(flux=survey.points("flux") * zigzag))
    assert found.summary()["chi2_per_point"] > 1.5
    assert any("miss the model" in text for text in found.warnings) == misses


def test_leaving_out_the_dustiest_supernova_lowers_tau(trained):
    simulator, _, estimator = trained
    survey = simulator.survey
    shift = influence(estimator, survey, estimator.posterior(survey.points("flux"), local_draws=0))["tau"]
    a_v = survey.truth["A_V"]
    # With A_V known, leaving one SN out moves τ by (mean - its A_V) / N, and τ's deviation is mean / √N.
    expected = (a_v.mean() - a_v) / a_v.mean() / np.sqrt(len(a_v))
    assert np.sqrt(np.mean((shift - expected) ** 2)) < 0.35 * expected.std()


def test_m20_with_the_g_band_stands_out(data):
    simulator, population = read_model(config_of("survey=csp", "survey.exclude_bands=[u_CSP]"))
    fitter = Fitter(simulator, population)
    bands = band_residuals(simulator.survey, fitter.fit(), fitter.mean, fitter.width, 0.0025)[1]
    worst = int(bands["chi2_per_point"].argmax())
    assert bands["band"][worst] == "g_CSP" and bands["flag"][worst]


def test_2008ha_stands_out_in_real_photometry(data):
    config = config_of("survey=snana", f"survey.path={data / 'csp_dr3'}", "survey.exclude_bands=[u,g]")
    simulator, population = read_model(config)
    estimator = plain_normal(simulator, population)
    found = check((simulator, population, estimator), simulator.survey)
    (warning,) = (text for text in found.warnings if text.startswith("Unlike any simulated SN"))
    assert "2008ha" in warning and "2005el" not in warning


def test_the_fit_escapes_the_false_minima_of_an_extreme_theta1():
    """They have a χ² of hundreds a point."""
    config = config_of("survey=lsst", "survey.size=100", "survey.z_range=[0.26,0.29]", "priors.theta1='Uniform(3, 4)'")
    simulator, population = read_model(config)
    assert (Fitter(simulator, population).fit().chi_square.numpy() / np.bincount(simulator.survey.owner)).max() < 10
    # W22's ultraviolet gives these a signal-to-noise ratio of up to 100,000, where the summary's fit may stop short.
    theta1 = best_fits(Summariser(simulator, population)).best[:, population.epsilon_size]
    np.testing.assert_allclose(theta1, simulator.survey.truth["theta1"], atol=0.5)


def test_the_fit_converges_where_the_ultraviolet_is_far_from_linear():
    config = config_of("survey=lsst", "survey.size=40", "survey.z_range=[0.2,0.29]", "priors.theta1='Uniform(-3, 3)'")
    simulator, population = read_model(config)
    for fit in (Fitter(simulator, population).fit(), best_fits(Summariser(simulator, population))):
        assert stats.chi2.sf(fit.chi_square.numpy(), np.bincount(simulator.survey.owner)).min() > 1e-4


def test_a_wrong_peak_is_named_whether_or_not_it_is_free(trained):
    survey = trained[0].survey

    def moved(days):
        return replace(
            survey, curves=(replace(survey.curves[0], peak_mjd=survey.curves[0].peak_mjd + days), *survey.curves[1:])
        )

    assert any("worst first: mock01." in text and "peak" in text for text in check(trained, moved(4)).warnings)
    simulator, population = trained[0].on(moved(9)), Priors().bind(survey, 42)
    posterior = plain_normal(simulator, population).posterior(survey.points("flux"), 1024, 400)
    (warning,) = timing_warnings(population, posterior)
    assert "at its bound for mock01." in warning


def test_a_ragged_band_is_named(trained):
    survey = trained[0].survey
    noise = 2 * np.random.default_rng(0).normal(size=len(survey.owner)) * survey.points("flux_err")
    found = check(trained, survey.with_points(flux=survey.points("flux") + noise * (survey.points("band") == "i_CSP")))
    assert any("a point: i_CSP (χ² is" in text for text in found.warnings)


def test_an_instruments_own_outliers_are_no_misfit():
    alarms = 0
    for seed in range(8):
        simulator, population = mock_model(24, simulator=Simulator(instrument=Outliers()), seed=seed)
        posterior = plain_normal(simulator, population).posterior(simulator.survey.points("flux"), 1024, 0)
        alarms += any("Some bands" not in text for text in check_fit(simulator, population, posterior).warnings)
    assert alarms <= 1
