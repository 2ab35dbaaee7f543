"""The sed and flux_errors effects, against models that are simply different, and against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import VISITS, cadence, log_chance, mock_model, plain_normal
from scipy import stats

from side import SideError
from side.checks.cures import model_warnings
from side.checks.misfit import check_fit
from side.checks.sed import knot_warnings
from side.effects import Calibration, Contaminants, FluxErrors, Sed
from side.inference.centring import centred, with_errors
from side.inference.posterior import Posterior
from side.inference.selection.term import Selection
from side.inference.tiles import Tile
from side.mocks.mock import TABLE_1
from side.mocks.surveys import Surveys
from side.priors import Priors
from side.simulator import Simulator, bind
from side.simulator.source import BayeSN
from side.summaries.best_fit import best_fits
from side.summaries.summariser import Summariser

G26 = BayeSN.load("G26")
CHANGE = np.random.default_rng(0).normal(0, 0.05, G26.w0.shape)
OPTICAL = {band: VISITS[band] for band in ("B_CSP", "V_CSP", "i_CSP")}


def both(size=4, **options):
    """G26 with the effect, its globals at `CHANGE`, and the model that has that change in its W0."""
    survey = cadence(size, visits=OPTICAL, **options)
    simulator, population = bind(Simulator(G26), Priors(effects={"sed": Sed()}), survey)
    knots = dict(zip(population.direct, CHANGE.T.flatten().tolist(), strict=True))
    return (simulator, population), knots, bind(Simulator(replace(G26, w0=G26.w0 + CHANGE)), Priors(), survey)


def test_every_path_of_the_simulator_sees_the_changed_w0():
    (simulator, population), knots, (changed, _) = both()
    assert population.direct[1] == f"sed_{G26.wavelengths[1]:g}_m10"
    values = population.sample(8, TABLE_1 | knots, block=8)
    for found in (simulator.noiseless(values), simulator.flux(values), simulator.dense(values).float()):
        torch.testing.assert_close(found, changed.noiseless(values), rtol=2e-3, atol=0)


def test_the_offsets_are_the_change_that_another_w0_makes():
    (simulator, population), knots, (changed, plain) = both(12)
    flux = changed(plain.sample(1, TABLE_1))

    def locals_of(estimator, more):
        unit = estimator.population.to_unit({k: torch.tensor([v]) for k, v in (TABLE_1 | more).items()})
        return estimator.local_draws(estimator.observe(flux), unit.expand(2000, -1))

    expected = locals_of(plain_normal(changed, plain), {})
    for held in ({}, knots):
        found = locals_of(plain_normal(simulator, population).linearised_at(held), knots)
        assert ((found.mean(0) - expected.mean(0)) / expected.std(0)).square().mean().sqrt() < (0.06 if held else 0.2)


@pytest.mark.parametrize("peak", ["true", "measured"])
def test_the_selection_and_its_mocks_see_the_changed_w0(peak):
    (simulator, population), knots, (changed, plain) = both(
        selection={"band": "B", "limit": 18, "width": 0.2, "peak": peak}
    )

    def log_kept(simulator, population, values):
        centre = {name: (TABLE_1.get(name, 0.0), 0.01) for name in population.globals}
        selection = Selection(Summariser(simulator, population), population, centre, 0)
        return log_chance(selection, dict.fromkeys(population.globals, 0.0) | values)

    expected, usual = log_kept(changed, plain, TABLE_1), log_kept(simulator, population, TABLE_1)
    found = log_kept(simulator, population, TABLE_1 | knots)
    assert np.abs(found - expected).max() < 0.25 * np.abs(usual - expected).max()

    def mock(model, values):
        torch.manual_seed(0)
        return Surveys(Summariser(*model), model[1])({k: torch.tensor([v]) for k, v in values.items()}, 1).true

    torch.testing.assert_close(
        mock((simulator, population), TABLE_1 | knots), mock((changed, plain), TABLE_1), rtol=1e-3, atol=0
    )


def test_a_knot_that_no_band_sees_keeps_its_prior_and_is_named():
    simulator, population = mock_model(10, Priors(delta_t=0, **TABLE_1, effects={"sed": Sed()}), visits=OPTICAL)
    found = (
        plain_normal(simulator, population).posterior(simulator.survey.points("flux"), 4096, 0, rough=True).summary()
    )
    assert found["sed_18500_10"]["std"] == pytest.approx(0.05, rel=0.05) and abs(found["sed_18500_10"]["mean"]) < 0.005
    (warning,) = knot_warnings(population, {name: own["std"] for name, own in found.items()})
    assert "18500 Å at all phases" in warning and "5400 Å at all" not in warning


def noisy(size, scale=2.0, floor=0.03, truth=None, **effects):
    priors = Priors(delta_t=0, effects={"errors": FluxErrors(), **effects})
    return mock_model(size, priors, truth=TABLE_1 | {"error_scale": scale, "error_floor": floor} | (truth or {}))


def test_plain_and_selected_mocks_have_the_true_errors():
    simulator, population = noisy(4)
    values = population.sample(4000, TABLE_1 | {"error_scale": 2.0, "error_floor": 0.03})
    error, flux = torch.tensor(simulator.survey.points("flux_err")), simulator.noiseless(values)
    mocks = Surveys(Summariser(simulator, population), population)({k: values[k] for k in population.globals}, 4000)
    for true, measured in ((flux, simulator(values)), mocks[:2]):
        pulls = (measured - true) / torch.hypot(2 * error, 0.03 * 0.921 * true)
        assert (pulls.std(0) - 1).abs().max() < 0.05


def test_the_errors_term_is_the_restricted_likelihood_of_the_linear_model():
    simulator, population = noisy(30, truth={"zp_V": 0.02}, zero=Calibration(0, {"V": 0.03}))
    survey, held = simulator.survey, {"error_scale": 2.0, "error_floor": 0.03, "zp_V": 0.0}
    estimator = plain_normal(simulator, population).linearised_at(held)
    summariser, flux = estimator.summariser, survey.points("flux")
    fit, normals = best_fits(summariser), summariser.coordinates.unit_normals

    def restricted(scale, floor, offset):
        total, variance = 0.0, (scale * survey.points("flux_err")) ** 2 + (0.921034 * floor * flux) ** 2
        moved = -0.921034 * offset * fit.flux.numpy() * (survey.points("band") == "V_CSP")
        for s, rows in enumerate(survey.slices):
            jacobian = (fit.jacobian[rows] * fit.error[rows, None]).numpy()
            width = np.where(np.arange(jacobian.shape[1]) < normals.stop, 1.0, 30.0)
            data = flux[rows] - fit.flux[rows].numpy() - moved[rows] + jacobian @ fit.best[s].numpy()
            covariance = np.diag(variance[rows]) + jacobian * width**2 @ jacobian.T
            total -= (data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]) / 2
        return total

    (term,) = estimator.shared_terms(estimator.observe(flux))  # it is a quadratic, so the steps are a few per cent
    for scale, floor, offset in [(2.05, 0.03, 0), (1.95, 0.031, 0), (2.0, 0.0285, 0), (2.05, 0.031, 0.05)]:
        values = TABLE_1 | {"error_scale": scale, "error_floor": floor, "zp_V": offset}
        unit = population.to_unit({k: torch.tensor([[v]]) for k, v in values.items()})
        expected = restricted(scale, floor, offset) - restricted(2.0, 0.03, offset)
        assert float(term(Tile.at(population, summariser.offsets, unit))) == pytest.approx(expected, rel=0.1, abs=0.1)


def test_understated_errors_are_measured_and_then_no_misfit():
    simulator, population = noisy(60)
    flux = simulator.survey.points("flux")
    estimator = centred(plain_normal(simulator, population), flux, 0)
    posterior = estimator.posterior(flux, 4096, 0)
    for name, truth in {"error_scale": 2.0, "error_floor": 0.03}.items():
        found = posterior.summary()[name]
        assert abs(found["mean"] - truth) < 3 * found["std"] and found["std"] < 0.1 * truth
    assert check_fit(simulator, population, posterior, estimator).warnings == []

    model = bind(Simulator(), Priors(delta_t=0), simulator.survey)
    warnings = check_fit(*model, plain_normal(*model).posterior(flux, 4096, 0)).warnings
    assert warnings[0].startswith("The light curves miss") and "flux_errors, sed, calibration" in warnings[0]


def test_contaminants_do_not_inflate_the_errors():
    simulator, population = noisy(60, 1.0, 0.001, {"contamination": 0.25}, others=Contaminants(templates=[]))
    held = with_errors(plain_normal(simulator, population), simulator.survey.points("flux")).summariser.offsets.at
    assert float(held["error_scale"]) == pytest.approx(1, abs=0.1) and held["error_floor"] < 0.01


def test_many_bad_bands_get_one_warning():
    simulator, population = mock_model(40, visits=VISITS | {"g_CSP": [22.5, 7], "r_CSP": [22.5, 7]})
    survey, signs = simulator.survey, {"B_CSP": 1, "g_CSP": -1, "V_CSP": 1, "r_CSP": -1, "i_CSP": 1, "H_RC": -1}
    factor = 1 + 0.05 * np.array([signs[band] for band in survey.points("band")])
    simulator = simulator.on(survey.with_points(flux=survey.points("flux") * factor))
    posterior = plain_normal(simulator, population).posterior(simulator.survey.points("flux"), 2048, 0)
    warnings = [text for text in check_fit(simulator, population, posterior).warnings if "band" in text.lower()]
    assert len(warnings) == 1 and "of the 6 bands disagree" in warnings[0] and "exclude" not in warnings[0]


@pytest.mark.parametrize(("law", "pressed"), [(stats.expon(1.2, 0.05), True), (stats.norm(1.5, 0.1), False)])
def test_a_global_on_its_priors_bound_is_named(law, pressed):
    population = Priors(tau=0.3, sigma_0=0.1).bind(cadence(2), 42)
    levels = (np.arange(1000) + 0.5) / 1000
    posterior = Posterior(
        {"mu_R": law.ppf(levels), "sigma_R": stats.halfnorm(0, 0.05).ppf(levels)}, levels**0 / 1000, []
    )
    warnings = model_warnings(population, posterior, [])
    assert ["mu_R presses on its prior's bound of 1.2. Add flux_errors, sed" in text for text in warnings] == [
        True
    ] * pressed


def test_the_sed_needs_a_model():
    with pytest.raises(SideError, match="side.simulator.bind"):
        Priors(effects={"sed": Sed()}).bind(cadence(2), 42)
