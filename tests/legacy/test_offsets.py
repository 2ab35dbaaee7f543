"""Offsets that the network removes from the data."""

import copy
from functools import partialmethod

import exact
import numpy as np
import pytest
import torch
from astropy.cosmology import FlatwCDM
from helpers import cadence, mock_model, train

from side.checks.validation import Validator
from side.effects import Calibration, Cosmology, Effect, MassSplit
from side.legacy.correction import correct
from side.legacy.learner import Learner
from side.legacy.networks.layout import Layout
from side.legacy.networks.response import Response
from side.legacy.offsets import OffsetEstimator
from side.legacy.regression import fit_compression
from side.legacy.shifts import Offsets
from side.networks import Architecture
from side.priors import Priors

pytestmark = pytest.mark.slow

TRUTH = {"tau": 0.3, "sigma_0": 0.09, "mu_R": 3, "sigma_R": 0.5, "omega_m": 0.3, "w": -1, "M_offset": 0}


def population_of(*effects, survey=None, **priors):
    return Priors(delta_t=0, effects=dict(enumerate(effects)), **priors).bind(survey or cadence(), 42)


def test_interpolated_distances_agree_with_astropy():
    survey = cadence(40, z_range=(0.02, 0.6), visits={"z_LSST": [26, 10]})
    population = population_of(Cosmology(), survey=survey)
    offsets, unit, z = Offsets(population), torch.rand(20, 7), survey.each("z_c")
    values = population.from_unit(unit)
    found = offsets.in_locals(offsets(unit), slice(None))[..., population.local_names.index("delta_M")]
    for i, grey in enumerate(found):
        expected = FlatwCDM(70, values["omega_m"][i], w0=values["w"][i]).distmod(z) - FlatwCDM(70, 0.28).distmod(z)
        np.testing.assert_allclose(grey, expected.value + float(values["M_offset"][i]), atol=1e-4)


def test_only_what_is_sure_to_be_a_shift_is_removed():
    class Evolving(Cosmology):
        def population(self, given, index):
            return super().population(given, index) | {"tau": given["tau"] * (3 + given["w"])}

    class Squared(Calibration):
        def magnitudes(self, values, normals):
            return super().magnitudes(values, normals).square()

    assert population_of(Cosmology(w=-1), MassSplit(10.2)).offsets == ["omega_m", "M_offset"]
    assert population_of(Calibration(), Evolving()).offsets == ["zp_B", "zp_V", "zp_i", "zp_H"]
    assert population_of(Squared(), Cosmology()).offsets == []
    assert population_of(Cosmology(), bounds={"delta_M": [-0.3, 0.3]}).offsets == []
    assert population_of(Calibration(), tau=0.3, sigma_0=0.1, R_V=3).offsets == []


@pytest.mark.parametrize(
    ("change", "removable"),
    [
        (lambda given: {"tau": 2 * given["tau"], "offset": given["offset"] + 0.1}, True),
        (lambda given: {"tau": given["tau"] * (3 + given["w"])}, False),
        (lambda given: {"offset": 2 * given["offset"]}, False),
    ],
)
def test_offsets_stay_if_another_effect_depends_on_them(change, removable):
    class Other(Effect):
        def population(self, given, index):
            return change(given)

    assert (Offsets.of(population_of(Cosmology(), MassSplit(10.2), Other())) is not None) == removable


def test_removing_offsets_undoes_what_the_simulator_does():
    priors = Priors(delta_t=0, effects={"a": Calibration(), "b": Cosmology(M_offset="Uniform(-0.1, 0.1)")})
    simulator, population = mock_model(priors=priors, truth=TRUTH, z_range=(0.01, 0.03))
    compression, offsets = fit_compression(simulator, population, 0)[0], Offsets(population)
    response = Response(Layout(simulator.survey, compression, population), offsets)
    truth = {name: torch.as_tensor(value).float() for name, value in simulator.survey.truth.items()}
    values = {name: value.expand(16, *value.shape) for name, value in truth.items()} | {
        "epsilon": torch.zeros(16, 6, 42)
    }
    unit = torch.rand(16, len(population.globals))
    x = offsets(unit)
    values |= {name: population.from_unit(unit)[name] for name in population.direct}
    values["delta_M"] = values["delta_M"] + offsets.in_locals(x, slice(None)).sum(-1)
    data = compression(simulator.noiseless(values))
    moved, left = data.summary[..., :4].std(0), response.remove(data, x).summary.std(0)
    assert (left[:, 1:] < 0.1 * moved[:, 1:]).all()
    remainders = (response.remainder(data, torch.zeros(16, 6, 4), at).std(0).norm() for at in (x, 0 * x))
    assert next(remainders) < 0.1 * next(remainders)


@pytest.fixture(scope="module")
def problem():
    return exact.problem_with_offsets()


@pytest.fixture(scope="module")
def trained(problem, tmp_path_factory):
    bounds = {"tau": [0.08, 1.2], "zp_B": [-0.2, 0.2], "M_offset": [-0.3, 0.3]}
    return train(tmp_path_factory.mktemp("offsets"), *problem, bounds, epochs=8, light_curves=800_000)


def test_the_posterior_with_offsets_is_the_exact_one(problem, trained):
    assert isinstance(trained, OffsetEstimator)
    exact.assert_agrees(trained.posterior(problem[0].survey.points("flux")), exact.solve_with_offsets(*problem))


def test_the_estimator_with_offsets_covers(problem, trained):
    coverage = Validator(trained, problem[0]).coverage(1500)
    assert len(coverage) == 5 and all(found["max_deviation"] < 0.07 for found in coverage.values()), coverage


@torch.no_grad()
def test_the_expansion_and_the_shares_add_up_to_the_whole_ratio(problem, trained):
    data = trained.observe(problem[0].survey.points("flux"))
    unit = trained.resampled(trained.posterior(problem[0].survey.points("flux"), local_draws=0), 300)
    whole = trained.whole_ratio(data)(unit[None])[0]
    shares = torch.cat(list(trained.shares(data, unit))).sum(0)
    polynomial = trained.network.temper * trained.network.correction(0 * whole, unit[:, :1])
    torch.testing.assert_close(shares + polynomial, whole, atol=1e-3, rtol=0)
    assert (trained.log_ratio(trained.code(data), unit[None])[0] - whole).std() < 0.1 < 0.5 < whole.std()


def test_the_correction_finds_a_false_slope_in_the_offsets(problem, trained):
    spoiled, flux = copy.deepcopy(trained), problem[0].survey.points("flux")
    spoiled.network.add_slope(torch.tensor([8.0, -8.0]))

    def shifts():
        good, found = (estimator.posterior(flux, local_draws=0).summary() for estimator in (trained, spoiled))
        return [abs(found[name]["mean"] - good[name]["mean"]) / good[name]["std"] for name in ("zp_B", "M_offset")]

    assert min(shifts()) > 0.7
    correct(spoiled, problem[0], 2048, refine=True)
    assert max(shifts()) < 0.2


def test_an_interrupted_network_that_learned_its_offsets_resumes_as_it_was(problem, tmp_path, monkeypatch):
    def start(learner):
        if learner.current_epoch == 1:
            raise KeyboardInterrupt

    bounds = {"tau": [0.08, 1.2], "zp_B": [-0.2, 0.2], "M_offset": [-0.3, 0.3]}
    options = {"epochs": 2, "steps_per_epoch": 5, "light_curves": 5000, "correction": 0}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Architecture, "build", partialmethod(_learning, Architecture.build))
        patch.setattr(Learner, "on_train_epoch_start", start)
        train(tmp_path, *problem, bounds, **options)
    assert train(tmp_path, *problem, bounds, **options).network.learns_direct


def _learning(architecture, build, layout, with_locals, remove_offsets):
    return build(architecture, layout, with_locals, False)
