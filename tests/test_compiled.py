"""The compiled loops' own special functions, against SciPy's."""

import numpy as np
import pytest
from scipy import special

from side.compiled import exp, mean_excess


def test_the_exponential():
    x = np.linspace(-690, 690, 2001)
    assert [exp(each) for each in x] == pytest.approx(np.exp(x), rel=2e-11, abs=0)
    assert np.isnan(exp(np.nan)) and 0 < exp(-np.inf) < 1e-300 and 1e300 < exp(np.inf) < np.inf


def test_the_mean_excess_of_a_normal_near_and_far():
    near, far = np.linspace(0, 30, 601), np.geomspace(300, 1e9, 50)
    expected = [*np.sqrt(2 / np.pi) / special.erfcx(near / np.sqrt(2)) - near, *(1 / far - 2 / far**3)]
    assert [mean_excess(t) for t in (*near, *far)] == pytest.approx(expected, rel=1e-8, abs=0)
