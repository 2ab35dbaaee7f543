"""The sum over redshifts, against brute force and against the truth of mocks."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import cadence, plain_normal
from redshifts.model import SETTINGS, TRUTH, estimator_of, mock, priors
from scipy import stats

from side.checks.redshifts import redshift_warnings
from side.effects import PhotoZ, Sed
from side.effects.photo_z import photo_z_of
from side.effects.sed import sed_of
from side.inference.centring import with_selection
from side.priors import Priors
from side.simulator import Simulator, bind

pytestmark = pytest.mark.slow


def at_truth(estimator):
    population = estimator.population
    values = population.typical() | {k: torch.tensor(v) for k, v in TRUTH.items() if k in population.globals}
    return population.to_unit(values)[None].double()


def redshifts_of(estimator):
    return estimator.redshifts(
        estimator.observe(estimator.summariser.simulator.survey.points("flux")), at_truth(estimator)
    )


@pytest.fixture(scope="module")
def survey():
    torch.manual_seed(0)
    return mock(160, selection={"band": "i", "limit": 22.6, "width": 0.25, "peak": "true"})


@pytest.fixture(scope="module")
def result(survey):
    flux = survey.points("flux")
    return with_selection(estimator_of(survey), flux, 0).posterior(flux, 4096, 100)


def test_redshifts_are_sharpened_and_their_errors_are_right(survey, result):
    inferred, true, found = survey.photometric, survey.truth["z"], result.redshifts
    pulls = ((found.mean - true) / found.std.clip(1e-9))[inferred]
    assert abs(pulls.mean()) < 0.3 and 0.8 < pulls.std() < 1.2 and np.abs(pulls).max() < 4
    wrong_hosts = np.abs(survey.each("photo_z") - true) > 0.15
    assert wrong_hosts.sum() > 1 and np.abs(found.mean - true)[wrong_hosts].max() < 0.06
    assert np.std((found.mean - true) / (1 + true)) < 0.012
    assert found.mean[~inferred] == pytest.approx(true[~inferred]) and not found.std[~inferred].round(6).any()


def test_the_globals_are_those_that_the_true_redshifts_give(survey, result):
    def with_exact(z):
        simulator, population = bind(SETTINGS, priors(), survey.at_redshifts(np.arange(len(survey)), z))
        estimator = with_selection(plain_normal(simulator, population), survey.points("flux"), 0)
        return estimator.posterior(survey.points("flux"), 2048, 0).summary()

    known, found = with_exact(survey.truth["z"]), result.summary()
    for name in ("omega_m", "tau"):
        assert abs(found[name]["mean"] - known[name]["mean"]) < 1.5 * found[name]["std"]
        assert 0.9 < found[name]["std"] / known[name]["std"] < 2
    assert found["photo_z_outliers"]["q025"] < 0.05 < found["photo_z_outliers"]["q975"]
    assert not result.sampler.faults()


def test_nodes_give_the_integral_where_the_density_ends_abruptly(survey):
    """Objects near that end share their nodes, so their errors would add up."""
    effect = photo_z_of(bind(SETTINGS, Priors(effects={"z": PhotoZ(range=(0.01, 0.9))}), survey)[1])
    values = {name: torch.tensor([-7.5 * (name == "z_density_8")]) for name in effect.nuisance_globals}

    def integrals(step):
        z = np.exp(np.arange(np.log(0.3), np.log(0.9), step))
        density = effect.log_density(values, torch.tensor(0), torch.from_numpy(z)).exp().numpy()
        return stats.norm.pdf(np.log(z), np.log(np.linspace(0.45, 0.75, 40))[:, None], 0.02) @ density * step

    exact = integrals(0.0005)
    assert exact[-1] < 1e-4 * exact[0] and integrals(0.03) == pytest.approx(exact, rel=0.005)


def test_halving_the_step_changes_nothing(survey):
    few = replace(survey, curves=survey.curves[:40], rules=())
    first, second = (estimator_of(few, priors(step)) for step in (0.06, 0.03))
    assert second.cost > 1.5 * first.cost
    one, other = redshifts_of(first), redshifts_of(second)
    assert np.abs((one.mean - other.mean) / other.std.clip(1e-6)).max() < 0.1
    assert one.std[few.photometric] == pytest.approx(other.std[few.photometric], rel=0.15)


def test_each_nodes_evidence_is_the_mean_likelihood_of_simulations():
    """A faint light curve, whose evidence can be found by drawing from the prior. Its g lies beyond the model."""
    survey = mock(1, z_range=(0.5, 0.51), spectroscopic=0)
    survey = survey.with_points(flux_err=5 * survey.points("flux_err"))
    estimator = estimator_of(survey)
    found, unit = redshifts_of(estimator), at_truth(estimator)
    simulator, population = bind(SETTINGS, priors(), survey.at_redshifts(found.owner, found.z))
    free = {name: value[0] for name, value in estimator.population.from_unit(unit).items()}
    flux = simulator.noiseless(population.sample(20_000, free)).numpy().reshape(20_000, len(found.z), -1)
    chi_square = np.square((flux - survey.points("flux")) / survey.points("flux_err")).sum(-1)
    (curve,), span = survey.curves, np.ptp(photo_z_of(estimator.population).ends)
    width = curve.photo_z_err / (1 + curve.photo_z) * (1 + found.z)
    host = 0.95 * stats.norm.pdf(curve.photo_z, found.z, width) + 0.05 / span
    expected = np.exp((chi_square.min() - chi_square) / 2).mean(0) * host * found.z
    assert len(found.z) > 5 and np.abs(found.weight - expected / expected.sum()).max() < 0.02


def test_quantiles_of_a_normal_are_that_normal_and_no_host_is_needed(survey):
    few = replace(survey, curves=tuple(c for c in survey.curves if c.photometric)[:24], rules=())
    true, levels = survey.truth["z"][survey.photometric][:24], np.array([0.1, 10, 20, 30, 50, 70, 80, 90, 99.9])
    usual = redshifts_of(estimator_of(few))

    def quantiles(curve):
        return np.column_stack([levels, stats.norm.ppf(levels / 100, curve.photo_z, curve.photo_z_err)]).tolist()

    by_quantiles = replace(few, curves=tuple(replace(c, photo_z_quantiles=quantiles(c)) for c in few.curves))
    assert np.abs((redshifts_of(estimator_of(by_quantiles)).mean - usual.mean) / usual.std).max() < 0.25
    alone = replace(few, curves=tuple(replace(c, photo_z=None, photo_z_err=None) for c in few.curves))
    found = redshifts_of(estimator_of(alone))
    assert np.abs((found.mean - true) / found.std).max() < 3.5 and np.median(found.std) < 0.02


def test_a_redshift_beyond_the_range_is_named(survey):
    few = replace(survey, curves=survey.curves[:20], rules=())
    estimator = estimator_of(few, priors(range=(0.01, 0.4)))
    posterior = replace(estimator.posterior(few.points("flux"), 256, 0, rough=True), redshifts=redshifts_of(estimator))
    warnings = redshift_warnings(
        estimator.summariser.simulator.survey, estimator.population, posterior, np.zeros(20, bool)
    )
    (pressing,) = (warning for warning in warnings if "presses on an end" in warning)
    true = survey.truth["z"][:20]
    assert (true > 0.42).sum() > 2 and all(few.snids[s] in pressing for s in np.flatnonzero(true > 0.42))
    assert not any(few.snids[s] in pressing for s in np.flatnonzero(true < 0.3))


def test_a_redshift_just_inside_an_end_of_the_range_is_resolved():
    survey = mock(6, z_range=(0.31, 0.316), spectroscopic=0)
    found = redshifts_of(estimator_of(survey, priors(range=(0.01, 0.3195))))
    assert 0.31 < found.z.max() < 0.31951
    assert np.abs((found.mean - survey.truth["z"]) / found.std).max() < 3


def test_within_the_model_its_extension_changes_no_flux():
    survey = cadence(3)
    marked = replace(survey, curves=tuple(replace(c, photometric=True) for c in survey.curves))
    (plain, population), (extended, _) = (
        bind(Simulator(), Priors(), survey),
        bind(Simulator(), Priors(effects={"z": PhotoZ()}), marked),
    )
    values = population.sample(3, {"tau": 0.3, "sigma_0": 0.1, "mu_R": 3.0, "sigma_R": 0.5})
    longer = values | {"epsilon": torch.cat([values["epsilon"], torch.randn(3, 3, 3)], -1)}
    assert extended.noiseless(longer).numpy() == pytest.approx(plain.noiseless(values).numpy(), rel=3e-4)


def test_the_seds_features_do_what_the_same_change_of_its_knots_does():
    """Both can make a change that is linear in wavelength, and the forward model integrates that of the knots."""
    survey = mock(4, z_range=(0.35, 0.4), spectroscopic=0)
    simulator, population = bind(SETTINGS, priors(sed=Sed()), survey)
    sed, values = sed_of(population), population.sample(1, dict.fromkeys(population.direct, 0.0))

    def change(names):
        wavelengths = {name: int(re.search(r"\d+", name)[0]) for name in names}
        tilted = values | {name: torch.tensor([1e-4 * (own - 5000)]) for name, own in wavelengths.items()}
        return (-2.5 * (simulator.noiseless(tilted) / simulator.noiseless(values)).log10())[0].numpy()

    near_peak, by_knots = np.abs(survey.points("phase")) < 8, change(sed.knot_names)
    assert np.ptp(by_knots) > 0.25 and np.abs(change(sed.features) - by_knots)[near_peak].max() < 0.01
    assert not sed_of(bind(Simulator(), Priors(effects={"sed": Sed()}), cadence(2))[1]).features
