"""Several surveys in one cosmology: their limits, their populations, their agreement, and the error budget."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.cosmology import FlatLambdaCDM
from helpers import M20_RANGE, VISITS, cadence, log_chance, plain_normal
from scipy import stats

from side import SideError
from side.cosmology.budget import covariance_parts, error_budget
from side.cosmology.surveys import compare_surveys, disagreements
from side.effects import Calibration, Cosmology, FluxErrors, Stretch, SurveyPopulations
from side.inference.centring import centred, with_selection
from side.inference.selection.peak import PeakChance
from side.inference.selection.term import Selection
from side.mocks.mock import Mock
from side.priors import Priors
from side.simulator import Simulator, bind
from side.summaries.cuts import stretch_and_colour
from side.summaries.summariser import Summariser
from side.survey import Generated, Joint

TRUTH = {"tau": 0.2, "omega_m": 0.3, "M_offset": 0.0}
DEEP = {band: [depth + 6, gap] for band, (depth, gap) in VISITS.items() if band != "B_CSP"}


def joint(size=40, selections=(None, None, None), **options):
    ranges = {"a": (0.02, 0.1), "b": (0.05, 0.35), "c": (0.05, 0.35)}
    common = {"size": size, "visits": DEEP, "peaks": "given"}
    pairs = enumerate(zip(ranges.items(), selections, strict=True))
    samples = {k: Generated(z_range=z, cadence_seed=i, selection=rule, **common) for i, ((k, z), rule) in pairs}
    return Joint(samples=samples, **options).load(M20_RANGE)


def model(survey, **effects):
    priors = Priors(sigma_0=0.08, mu_R=3.0, sigma_R=0.5, delta_t=0, effects={"c": Cosmology(w=-1), **effects})
    simulator, population = bind(Simulator(), priors, survey)
    Mock(truth=TRUTH).observe(simulator, population)
    return simulator, population


def compared(simulator, population):
    estimator = centred(plain_normal(simulator, population), simulator.survey.points("flux"), 0)
    posterior = estimator.posterior(simulator.survey.points("flux"), 4096, 0, rough=True)
    return posterior, *compare_surveys(estimator, posterior, ["omega_m"], 0.01)


@pytest.mark.slow
def test_a_planted_offset_is_named_and_a_survey_is_left_out():
    effects = {"zero_points": Calibration(0.003), "errors": FluxErrors()}
    simulator, population = model(joint(), **effects)
    survey = simulator.survey
    _, before, warnings = compared(simulator, population)
    assert warnings == []

    in_c = (survey.first_samples == "c")[survey.owner]
    simulator.observe(survey.with_points(flux=survey.points("flux") * 10 ** (-0.04 * in_c)))
    _, after, (warning,) = compared(simulator, population)
    assert "the SNe of c are" in warning and "fainter" in warning
    assert after["c"]["offset"]["mean"] - before["c"]["offset"]["mean"] == pytest.approx(0.1, abs=0.01)

    rest = replace(survey, curves=tuple(curve for curve in survey.curves if curve.sample != "c"), truth=None)
    priors = Priors(sigma_0=0.08, mu_R=3.0, sigma_R=0.5, delta_t=0, effects={"c": Cosmology(w=-1), **effects})
    direct = compared(*bind(Simulator(), priors, rest))[0].summary()["omega_m"]
    assert after["c"]["without"]["omega_m"]["mean"] == pytest.approx(direct["mean"], abs=0.2 * direct["std"])
    assert after["c"]["without"]["omega_m"]["std"] == pytest.approx(direct["std"], rel=0.15)


def test_of_two_surveys_neither_is_blamed_alone():
    (warning,) = disagreements(["a", "b"], np.array([200.0, -200.0]), 2000 * np.array([[1.0, -1], [-1, 1]]), 0.01)
    assert "0.100 ± 0.022" in warning and "An offset in b would explain" in warning


def test_the_parts_of_a_covariance_are_those_of_independent_causes():
    """y = noise + 2 a + 3 b, for unit normals."""
    mixing = torch.tensor([[1.0, 2, 3], [0, 1, 0], [0, 0, 1]]).double()
    parts = covariance_parts(mixing @ mixing.T, [0], {"a": [1], "b": [2]})
    assert {label: float(part) for label, part in parts.items()} == pytest.approx({"statistics": 1, "a": 4, "b": 9})


@pytest.mark.slow
def test_the_calibrations_share_is_what_an_exact_calibration_saves():
    survey = joint(25)
    priors = {"tau": 0.2, "sigma_0": 0.08, "mu_R": 3.0, "sigma_R": 0.5, "delta_t": 0}
    exact = bind(Simulator(), Priors(**priors, effects={"c": Cosmology(w=-1)}), survey)
    survey = Mock(truth=TRUTH).observe(*exact)
    free = plain_normal(
        *bind(Simulator(), Priors(**priors, effects={"c": Cosmology(w=-1), "z": Calibration(0.04)}), survey)
    )
    found, alone = (each.posterior(survey.points("flux"), 8192, 0) for each in (free, plain_normal(*exact)))
    expected = (alone.summary()["omega_m"]["std"] / found.summary()["omega_m"]["std"]) ** 2
    shares = error_budget(free, found, ["omega_m"], 0)["omega_m"]
    assert expected < 0.85 and shares == pytest.approx({"statistics": expected, "calibration": 1 - expected}, abs=0.06)


def test_each_survey_has_its_own_dust_and_stretch():
    population = bind(Simulator(), Priors(effects={"s": Stretch(), "p": SurveyPopulations()}), joint(2))[1]
    free = {name: value[None] for name, value in population.typical().items()}
    free |= {k: torch.tensor([v]) for k, v in {"tau": 0.2, "tau_shift_b": 0.5, "theta1_shift_c": 0.7}.items()}
    priors = population.conditionals(free)
    assert priors["A_V"].mean.numpy() == pytest.approx(0.2 * np.exp([0, 0, 0.5, 0.5, 0, 0]), abs=1e-6)
    assert priors["theta1"].mean.numpy() == pytest.approx([0, 0, 0, 0, 0.7, 0.7], abs=1e-6)
    with pytest.raises(SideError, match="needs several surveys"):
        bind(Simulator(), Priors(effects={"p": SurveyPopulations()}), cadence())


def test_a_limit_is_inferred_only_where_there_is_no_other():
    own = {"band": "i", "limit": 21, "width": 0.2}
    survey = joint(5, (None, own, {"colour": [-1, 0.4]}), selection="inferred")
    assert [rule.survey for rule in survey.rules if rule.inferred] == ["a", "c"]
    population = bind(Simulator(), Priors(), survey)[1]
    assert population.nuisance_globals == ["a_limit", "a_width", "c_limit", "c_width"]
    for name in "ac":  # the prior lies near the peak of an SN at the 70th percentile of the redshifts
        z = np.quantile(survey.each("z")[survey.first_samples == name], 0.7)
        peak = FlatLambdaCDM(70, 0.3).distmod(z).value - 19.2
        assert float(population.typical()[f"{name}_limit"]) == pytest.approx(peak, abs=0.3)


@pytest.mark.slow
def test_a_hidden_limit_is_found_and_spares_tau_its_bias():
    rule = {"band": "V", "limit": 17.6, "width": 0.3, "peak": "true"}
    priors = Priors(sigma_0=0.08, mu_R=3.0, sigma_R=0.5, delta_t=0)
    survey = Mock(truth={"tau": 0.4}).observe(*bind(Simulator(), priors, cadence(250, selection=rule)))
    flux, found = survey.points("flux"), {}
    for label, option in (("known", rule), ("hidden", "inferred"), ("ignored", None)):
        own = Generated(size=1, z_range=(0.01, 0.1), visits=VISITS, selection=option).selecting(survey)
        found[label] = (
            with_selection(plain_normal(*bind(Simulator(), priors, own)), flux, 0).posterior(flux, 2048, 0).summary()
        )
    known = found["known"]["tau"]
    assert abs(found["hidden"]["tau"]["mean"] - known["mean"]) < found["hidden"]["tau"]["std"] < 2 * known["std"]
    assert found["ignored"]["tau"]["mean"] < known["mean"] - 2 * known["std"]
    assert abs(found["hidden"]["selection_limit"]["mean"] - 17.6) < 3 * found["hidden"]["selection_limit"]["std"] < 2


@pytest.mark.slow
@pytest.mark.parametrize("values", [{"tau": 0.5, "theta1_mean": 0.0}, {"tau": 0.25, "theta1_mean": 1.2}])
def test_a_limit_with_cuts_keeps_what_real_fits_of_simulations_keep(values):
    rules = [
        {"band": "V", "limit": 17.8, "width": 0.4, "peak": "true"},
        {"stretch": [-1.5, 2.0], "colour": [-0.1, 0.25], "blur": [0.3, 0.04]},
    ]
    simulator, population = bind(Simulator(), Priors(delta_t=0, effects={"s": Stretch()}), cadence(4, selection=rules))
    values = values | {"sigma_0": 0.1, "mu_R": 2.5, "sigma_R": 0.5, "theta1_width": 1.2}
    summariser = Summariser(simulator, population)
    selection = Selection(summariser, population, {name: (value, 0.1) for name, value in values.items()}, 0)
    assert isinstance(selection.parts[0], PeakChance)
    found = np.exp(log_chance(selection, values))

    drawn = population.sample(4000, values)
    at_peak = simulator.on(simulator.survey.on_grid(np.zeros(1), range(4)))
    peak = 27.5 - 2.5 * np.log10(at_peak.noiseless(drawn).numpy()[:, at_peak.survey.points("band") == "V_CSP"])
    fitted = (summariser(simulator(drawn)).best.double() @ stretch_and_colour(summariser)).numpy()
    passing = (
        stats.norm.cdf([2.0, 0.25], fitted, [0.3, 0.04]) - stats.norm.cdf([-1.5, -0.1], fitted, [0.3, 0.04])
    ).prod(-1)
    assert passing.mean() < 0.8
    assert found == pytest.approx((stats.logistic.sf(peak, 17.8, 0.4) * passing).mean(0), rel=0.04)
