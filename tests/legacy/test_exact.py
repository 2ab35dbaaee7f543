"""The real estimator, and NUTS, against a posterior known by quadrature."""

import copy

import exact
import numpy as np
import pytest
import torch
from helpers import train

from side.checks.bounds import edge_warnings
from side.checks.score import information
from side.checks.validation import Validator
from side.legacy import correction
from side.legacy.rounds import box_of, read_rounds
from side.nuts.sampler import Sampler

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def problem():
    model = exact.problem()
    return *model, exact.solve(*model)


@pytest.fixture(scope="module")
def trained(problem, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exact")
    return train(folder, *problem[:2], epochs=10, light_curves=800_000), read_rounds(folder)


def test_truncated_rounds_reach_the_exact_posterior(problem, trained):
    simulator, _, answer = problem
    estimator, rounds = trained
    posterior = estimator.posterior(simulator.survey.points("flux"))
    exact.assert_agrees(posterior, answer)
    assert box_of(rounds[0])["tau"] == (0, np.inf) and rounds[-1]["prior_mass"] < 0.7
    assert edge_warnings(estimator.population, posterior) == []


def test_the_estimator_covers(problem, trained):
    coverage = Validator(trained[0], problem[0]).coverage(2000)
    assert set(coverage) == {"tau", "sigma_0", "A_V", "delta_M"}
    assert all(found["passed"] and found["information"] > 0.3 for found in coverage.values()), coverage


def test_the_score_does_not_depend_on_the_box(problem, trained, tmp_path):
    simulator, population, _ = problem
    other = train(tmp_path, simulator, population, {"tau": [0.05, 3], "sigma_0": [0, 0.6]}, epochs=3)
    flux = simulator.survey.points("flux")
    (a, error), (b, _) = (
        information(e, simulator, e.posterior(flux, local_draws=0), 512, 0) for e in (trained[0], other)
    )
    assert a == pytest.approx(b, abs=5 * error) and a > 1


def test_the_last_correction_gets_all_of_its_surveys_however_large_they_are(problem, trained, monkeypatch):
    counts, surveys = [], correction._surveys
    monkeypatch.setattr(correction, "_LIGHT_CURVES", 1)
    monkeypatch.setattr(correction, "_surveys", lambda *given: counts.append(given[-1]) or surveys(*given))
    for final in (False, True):
        correction.correct(copy.deepcopy(trained[0]), problem[0], 1024, refine=final)
    assert counts[:2] == [256, 1024]


def test_an_undertrained_network_is_wide_and_not_wrong(problem, tmp_path):
    simulator, population, answer = problem
    bounds = {"tau": [0.05, 3], "sigma_0": [0, 0.6]}
    estimator = train(tmp_path, simulator, population, bounds, epochs=1, steps_per_epoch=15, light_curves=30_000)
    assert read_rounds(tmp_path)[0]["correction"]["gain"] > 0
    for name, found in estimator.posterior(simulator.survey.points("flux"), local_draws=0).summary().items():
        assert found["q025"] < answer[name][0] < found["q975"]


@pytest.mark.long
def test_nuts_reaches_the_exact_posterior(problem):
    simulator, population, answer = problem
    with torch.random.fork_rng():
        chains = Sampler(chains=1, draws=300, warmup=60, max_tree_depth=4).run(simulator, population, 0)
    exact.assert_agrees(chains.posterior(), answer)
