from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from side.simulator import Counts, Gaussian
from side.survey import LightCurve, Survey

DRAWS = 200_000


def pointing(flux, error, **columns):
    one = np.ones(1)
    curve = LightCurve("x", one, np.array(["B"]), flux * one, error * one)
    return Survey("x", (replace(curve, pointing={name: value * one for name, value in columns.items()}),), {})


def measure(noise, flux):
    return noise(torch.full((DRAWS, 1), float(flux)))[:, 0].double().numpy()


@pytest.mark.parametrize(("flux", "zero_point_error"), [(0.5, 0), (20, 0.01), (3000, 0.2)])
def test_counts_match_closed_forms(flux, zero_point_error):
    gain, zero_point, background = 2.5, 28.0, 30.0
    noise = Counts(zero_point, zero_point_error, gain, background).bind(pointing(flux, 1))
    electrons, factor = gain * 10**0.2, stats.lognorm(max(0.4 * np.log(10) * zero_point_error, 1e-9))
    mean = flux * factor.mean()
    variance = (mean * electrons + background) / electrons**2 + flux**2 * factor.var()
    draws = measure(noise, flux)
    assert abs(draws.mean() - mean) < 4 * np.sqrt(variance / DRAWS)
    assert draws.var() == pytest.approx(variance, rel=0.02)
    assert float(noise.mean(torch.tensor([flux]))) == pytest.approx(mean, rel=1e-5)
    assert float(noise.variance(torch.tensor([flux]))) == pytest.approx(variance, rel=1e-4)


def test_counts_become_gaussian_when_they_are_many():
    survey = pointing(1000, 40)
    normal = measure(Gaussian().bind(survey), 1000)
    assert stats.kstest(normal, stats.norm(1000, 40).cdf).pvalue > 0.001
    many, few = (measure(Counts(zero_point, 0).bind(survey), 1000) for zero_point in (33, 22))
    assert stats.ks_2samp(many, normal).statistic < 0.006 < 0.1 < stats.ks_2samp(few, normal).statistic


def test_a_files_own_columns_come_before_the_config():
    survey = pointing(100, 1, zero_point=27.5, zero_point_error=0, gain=4, background=400)
    assert float(Counts(background=0).bind(survey).variance(torch.tensor([100.0]))) == pytest.approx(800 / 16)
