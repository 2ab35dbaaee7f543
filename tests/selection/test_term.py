"""The probability of selection and the posterior that follows, against closed forms and the plain simulator."""

from dataclasses import replace

import exact
import numpy as np
import pytest
import torch
from extinction import fitzpatrick99
from helpers import VISITS, cadence, log_chance, mock_model, plain_normal, tile_at
from scipy import stats

from side.checks.misfit import check_fit
from side.checks.score import information
from side.effects import Calibration, Contaminants, Sed, Stretch
from side.effects.sed import sed_of
from side.inference import centring
from side.inference.centring import with_selection
from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.inference.selection.observed import Observed
from side.inference.selection.term import Selection
from side.inference.tiles import Tile
from side.mocks.mock import TABLE_1
from side.mocks.selected import Fluxes, chance_of_keeping, fill
from side.mocks.surveys import Surveys
from side.priors import Priors
from side.selection import Logistic, Rule
from side.simulator import Simulator, bind
from side.summaries.cuts import fitted_values, stretch_and_colour
from side.summaries.measures import RuleMeasures, apply_rules
from side.summaries.summariser import Summariser
from side.survey.selection.rules import chance

CENTRE = {"tau": (0.3, 0.03), "sigma_0": (0.1, 0.01), "mu_R": (2.8, 0.1), "sigma_R": (0.5, 0.1)}
LIMIT = {"band": "B", "limit": 18.3, "width": 0.15}


class Probit(Rule):
    """Keeps an SN if δM + A_V + θ1 / 10 + N(0, 0.15²) is below a limit that falls with redshift."""

    def __init__(self, limit=1.5):
        self.parameters = {"limit": limit}

    def measure(self, curves):
        own = curves.values
        return own["delta_M"] + own["A_V"] + own["theta1"] / 10 + 20 * curves.fact("z")

    def probability(self, measured, limit):
        return torch.special.ndtr((limit - measured) / 0.15)


def closed_form(z, tau, sigma_0, limit=1.5, theta1_mean=0.0, theta1_width=1.0, **_):
    """A normal plus an exponential lies below the limit."""
    spread = np.sqrt(sigma_0**2 + 0.15**2 + (theta1_width / 10) ** 2)
    return np.log(stats.exponnorm.cdf(limit - 20 * z, tau / spread, theta1_mean / 10, spread))


def selection_of(rule, centre=CENTRE, effects=None, size=12):
    simulator, population = bind(Simulator(), Priors(delta_t=0, effects=effects), cadence(size, selection=rule))
    return simulator, Selection(Summariser(simulator, population), population, centre, seed=0)


def test_the_term_matches_a_closed_form_in_the_population_and_in_the_rule():
    centre = CENTRE | {"theta1_mean": (0.0, 0.1), "theta1_width": (1.0, 0.1), "selection_limit": (1.5, 0.05)}
    simulator, selection = selection_of(Probit("Normal(1.5, 0.2)"), centre, {"stretch": Stretch()})
    moves = [
        {},
        {"tau": 0.2},
        {"tau": 0.5},
        {"tau": 2.0},
        {"sigma_0": 0.15},
        {"selection_limit": 1.4},
        {"theta1_mean": 0.4, "theta1_width": 0.8},
    ]
    for move in moves:
        values = {name: value for name, (value, _) in centre.items()} | move
        expected = closed_form(simulator.survey.each("z"), limit=values["selection_limit"], **values)
        assert expected.min() < -1.5
        assert log_chance(selection, values) == pytest.approx(expected, abs=0.01), move


@pytest.mark.parametrize("move", [{}, {"tau": 0.42, "mu_R": 2.2, "zp_B": 0.04}])
def test_the_term_matches_the_share_of_plain_simulations_that_pass(move):
    effects, centre = {"zero points": Calibration(0, {"B": 0.03})}, CENTRE | {"zp_B": (0.0, 0.03)}
    simulator, selection = selection_of(LIMIT, centre, effects)
    values, survey = {name: value for name, (value, _) in centre.items()} | move, simulator.survey
    flux = simulator(selection.population.sample(20_000, values)).numpy() * (survey.points("band") == "B_CSP")
    peak = 27.5 - 2.5 * np.log10(np.stack([flux[:, rows].max(1) for rows in survey.slices], 1))
    expected = np.log(stats.logistic.sf(peak, 18.3, 0.15).mean(0))
    miss = log_chance(selection, values) - expected
    assert expected.min() < -1 and np.abs(miss).max() < 0.06 and abs(miss.mean()) < 0.015


def test_selected_mocks_follow_the_closed_form():
    """The mean A_V of the SNe that are kept is τ + τ² ∂ln P / ∂τ."""
    simulator, selection = selection_of(Probit(), size=5)
    z, free = simulator.survey.each("z"), {name: torch.full((4000,), value) for name, (value, _) in CENTRE.items()}
    a_v = Surveys(selection.summariser, selection.population)(free, 4000).locals["A_V"].numpy()
    expected = 0.3 + 0.09 * (closed_form(z, 0.301, 0.1) - closed_form(z, 0.299, 0.1)) / 0.002
    assert expected.min() < 0.15 and (np.abs(a_v.mean(0) - expected) < 4 * a_v.std(0) / np.sqrt(4000)).all()


def test_mocks_that_keep_everything_are_the_plain_simulators():
    effects = {"zero points": Calibration(0.03)}
    simulator, population = bind(Simulator(), Priors(effects=effects), cadence(selection=LIMIT | {"limit": 40}))
    values = population.sample(1, TABLE_1)
    summariser, free = Summariser(simulator, population), {name: values[name] for name in population.globals}

    def make(draws, rows, _):
        return {name: values[name][:, rows] for name in (*population.local_names, "epsilon")}

    fluxes = Fluxes.empty(1, summariser.sky)
    fill(fluxes, summariser, free, torch.ones(1, 6, dtype=torch.bool), make)
    assert fluxes.true.numpy() == pytest.approx(simulator.noiseless(values).numpy(), rel=3e-3)
    assert 0.8 < ((fluxes.measured - fluxes.true) / torch.tensor(simulator.survey.points("flux_err"))).std() < 1.2


def test_the_posterior_is_the_unselected_one_over_the_closed_form():
    simulator, population = exact.problem(40, selection=Probit(0.75))
    plain, flux = plain_normal(simulator, population), simulator.survey.points("flux")
    found = with_selection(plain, flux, 0).posterior(flux, 8192, 0).summary()
    tau, sigma = np.meshgrid(np.linspace(0.05, 4, 300), np.linspace(0.01, 0.25, 60), indexing="ij")
    unit = population.to_unit({"tau": torch.tensor(tau.ravel()), "sigma_0": torch.tensor(sigma.ravel())})
    log = plain.whole_ratio(plain.observe(flux))(unit[None])[0].numpy().reshape(tau.shape)
    log += stats.cauchy.logpdf(tau) + stats.cauchy.logpdf(sigma, scale=0.1)
    ignored = exact.moments(tau[:, 0], np.exp(log - log.max()).sum(1))[0]
    log -= closed_form(simulator.survey.each("z")[:, None, None], tau, sigma, 0.75, theta1_width=0).sum(0)
    cumulative = np.exp(log - log.max()).sum(1).cumsum()
    low, middle, high = np.interp([0.16, 0.5, 0.84], cumulative / cumulative[-1], tau[:, 0] + 0.0066)
    assert ignored < low
    assert [found["tau"][key] for key in ("q16", "median", "q84")] == pytest.approx(
        [low, middle, high], abs=0.06 * (high - low)
    )


@pytest.mark.slow
def test_a_missing_selection_and_an_unlikely_supernova_are_named():
    options = {"z_range": (0.02, 0.07), "visits": VISITS, "selection": LIMIT | {"limit": 18, "width": 0.25}}
    simulator, population = mock_model(250, truth=TABLE_1 | {"tau": 0.45}, **options)
    survey, flux = simulator.survey, simulator.survey.points("flux")

    def warnings(estimator):
        estimator = with_selection(estimator, flux, 0)
        return " ".join(check_fit(simulator, population, estimator.posterior(flux, 1024, 0), estimator).warnings)

    assert "magnitude limit" not in warnings(plain_normal(simulator, population))
    simulator.survey = replace(survey, rules=())
    assert "Describe it in survey.selection" in warnings(plain_normal(simulator, population))

    faintest = int(np.argmin([curve.flux[curve.band == "B_CSP"].max() for curve in survey.curves]))
    flux[survey.slices[faintest]] *= 0.05
    simulator.survey = survey.with_points(flux=flux)
    assert f"could hardly have kept {survey.snids[faintest]} (" in warnings(plain_normal(simulator, population))


PEAK_RULES = [
    {"band": "B", "limit": "Normal(18.3, 0.2)", "width": "LogNormal(-1.5, 0.3)", "peak": True},
    {"band": "B", "limit": 18.2, "width": 0, "peak": True},
    {"band": "B", "efficiency": [[16, 0.7], [17, 1], [17.3, 0.5], [18.2, 0.5], [18.6, 0.02]], "shift": "Normal(0, 1)"},
]
PEAK_CENTRE = CENTRE | {"zp_B": (0.0, 0.03), "theta1_mean": (0.0, 0.1), "theta1_width": (1.0, 0.1)}
PEAK_CENTRE |= {"selection_limit": (18.3, 0.1), "selection_width": (0.2, 0.02), "selection_shift": (0.0, 0.1)}
FAR = {"tau": 0.6, "sigma_0": 0.001, "mu_R": 1.8, "sigma_R": 1.2, "theta1_mean": 0.8, "theta1_width": 0.5, "zp_B": 0.08}
FAR |= {"selection_limit": 18.6, "selection_width": 0.4, "selection_shift": -0.3}


@pytest.mark.parametrize("rule", PEAK_RULES)
@pytest.mark.parametrize("move", [{}, FAR])
def test_the_closed_form_matches_simulated_peaks_however_far_from_the_centre(rule, move):
    effects = {"zero points": Calibration(0, {"B": 0.03}), "stretch": Stretch()}
    simulator, selection = selection_of(rule, PEAK_CENTRE, effects, size=5)
    values, population = {name: value for name, (value, _) in PEAK_CENTRE.items()} | move, selection.population
    assert selection.table is None

    at_peak = simulator.on(simulator.survey.on_grid(np.zeros(1), range(5)))
    drawn = population.sample(100_000, {name: values[name] for name in population.globals})
    peak = 27.5 - 2.5 * at_peak.noiseless(drawn)[:, at_peak.survey.points("band") == "B_CSP"].log10()
    free = {key: torch.tensor(values[name]) for key, name in selection.expansion.sky.free[0].items()}
    kept = chance(simulator.survey.rules[0], peak, free)
    error = (kept.std(0) / kept.mean(0)).numpy() / np.sqrt(len(kept))
    seen = kept.sum(0) > 300  # enough for the simulations to measure
    assert kept.mean(0)[seen].min() < 0.4
    assert (np.abs(log_chance(selection, values) - kept.mean(0).log().numpy()) < 0.005 + 3.5 * error)[seen].all()

    redrawn = selection.redraw(
        {k: v[:20_000] for k, v in drawn.items() if k in population.local_names}, tile_at(selection, values)
    )
    for name in ("theta1", "delta_M", "A_V"):
        expected = (kept * drawn[name]).sum(0) / kept.sum(0)
        assert ((redrawn[name].mean(0) - expected).abs() < 0.08 * drawn[name].std(0))[seen].all(), name


def test_a_subclass_that_changes_a_limit_is_simulated():
    class Halved(Logistic):
        def probability(self, measured, **parameters):
            return super().probability(measured, **parameters) / 2

    values = {name: value for name, (value, _) in CENTRE.items()}
    whole, half = (
        log_chance(selection_of(kind("B", 18.3, 0.2, True), size=4)[1], values) for kind in (Logistic, Halved)
    )
    assert half == pytest.approx(whole - np.log(2), abs=0.03)


@pytest.mark.parametrize(
    ("move", "name"),
    [
        ({"sigma_0": 0.6}, "delta_M"),
        ({"tau": 4.0}, "A_V"),
        ({"theta1_mean": 4.0}, "theta1"),
        ({"mu_R": 1.2, "sigma_R": 0.01}, "R_V"),
        ({"selection_limit": 1.9}, "selection_limit"),
    ],
)
def test_the_table_knows_each_of_its_ends_and_is_never_above_one(move, name):
    centre = CENTRE | {"theta1_mean": (0.0, 0.1), "theta1_width": (1.0, 0.1), "selection_limit": (1.5, 0.05)}
    selection = selection_of(Probit("Normal(1.5, 0.2)"), centre, {"stretch": Stretch()}, size=4)[1]
    values = {name: value for name, (value, _) in centre.items()}
    assert not any(selection.beyond_grids(tile_at(selection, values)).values())
    assert [key for key, share in selection.beyond_grids(tile_at(selection, values | move)).items() if share] == [name]
    selection.table.response.linear.fill_(1.0)
    assert log_chance(selection, values | move | {"selection_limit": 3.0}).max() == 0


def test_contaminants_are_lost_to_a_shallower_limit_but_cannot_pull_on_a_zero_point():
    """Their evidence knows nothing of the zero points, so neither may their chance of being kept."""
    effects = {"others": Contaminants(templates=[]), "zero points": Calibration(0, {"B": 0.03})}
    centre = CENTRE | {"zp_B": (0.0, 0.03), "contamination": (0.1, 0.1), "selection_limit": (18.3, 0.05)}
    selection = selection_of(LIMIT | {"limit": "Normal(18.3, 0.1)"}, centre, effects, size=4)[1]
    values = {name: value for name, (value, _) in centre.items()}
    usual, fainter, shallower = (
        selection.of_others.log_chance(tile_at(selection, values | move), {})[0, 0]
        for move in ({}, {"zp_B": 0.05}, {"selection_limit": 18.25})
    )
    assert (shallower < usual).all() and fainter.equal(usual)


@pytest.mark.parametrize(("limit", "width"), [(18.3, 0.2), (16.0, 0.6), (20.0, 0.4)])
def test_the_contaminants_chance_holds_far_from_where_it_was_simulated(limit, width, monkeypatch):
    """An expansion about the centre would let the limit and the width run away together."""
    monkeypatch.setattr("side.inference.selection.others._TRANSIENTS", 3000)  # the two are simulated independently
    effects, centre = {"others": Contaminants(templates=[])}, CENTRE | {"contamination": (0.1, 0.1)}
    free = centre | {"selection_limit": (18.3, 0.05), "selection_width": (0.2, 0.02)}
    inferred = selection_of(LIMIT | {"limit": "Normal(18.3, 2)", "width": "Uniform(0.1, 1)"}, free, effects, size=4)[1]
    known = selection_of(LIMIT | {"limit": limit, "width": width}, centre, effects, size=4)[1]
    values = {name: value for name, (value, _) in centre.items()} | {"selection_limit": limit, "selection_width": width}
    found, expected = (own.of_others.log_chance(tile_at(own, values), {})[0, 0] for own in (inferred, known))
    assert found.tolist() == pytest.approx(expected.tolist(), abs=0.15)


def test_grids_that_never_settle_are_reported(monkeypatch):
    simulator, population = exact.problem(8, selection=Probit(0.75))
    flux = simulator.survey.points("flux")
    monkeypatch.setattr(centring, "_has_moved", lambda *_: True)
    monkeypatch.setattr(centring, "_MOST_TRIES", 1)
    estimator = with_selection(plain_normal(simulator, population), flux, 0)
    assert any("did not settle" in text for text in estimator.range_warnings(flux, estimator.posterior(flux, 2048, 0)))


def test_a_kept_supernovas_chance_is_averaged_over_its_uncertain_peak():
    """Even where the efficiency at the best fit is zero, which would otherwise be a cliff in the shift."""
    option = {"band": "B", "efficiency": [[18, 1], [19, 0.2], [20, 0]], "shift": "Normal(0, 0.25)"}
    selection = selection_of(option, CENTRE | {"selection_shift": (0.0, 0.1)}, size=3)[1]
    peaks, values = torch.tensor([18.0, 19.1, 20.15]), TABLE_1 | {"selection_shift": 0.1}
    rules = RuleMeasures(peaks.view(1, 3, 1), torch.full((1, 3, 1), 0.15), None, None)
    found = Observed(selection.summariser.sky).log_chance(rules, tile_at(selection, values)).exp().flatten()
    true = peaks.numpy()[:, None] + np.random.default_rng(0).normal(0, 0.15, 200_000)
    assert found.numpy() == pytest.approx(np.interp(true - 0.1, [18, 19, 20], [1, 0.2, 0]).mean(1), rel=0.03)


@pytest.mark.parametrize("cuts", [[], [{"stretch": [-2.0, 3.0], "colour": [-0.15, 0.41], "blur": [0.35, 0.04]}]])
def test_a_population_that_the_survey_would_hardly_keep_is_no_second_peak(cuts):
    """There both the evidence and the probability of selection are tiny, so they must be approximated alike."""
    limit = {"band": "B", "limit": "Normal(18, 1.5)", "width": "Uniform(0.01, 0.7)", "peak": True}
    priors = Priors(delta_t=0, effects={"stretch": Stretch("Normal(0, 3)")})
    truth = TABLE_1 | {"theta1_mean": 0.0, "theta1_width": 1.0, "selection_limit": 18.0, "selection_width": 0.25}
    simulator, population = mock_model(60, priors, truth=truth, z_range=(0.02, 0.07), selection=[limit, *cuts])
    flux = simulator.survey.points("flux")
    estimator = with_selection(plain_normal(simulator, population), flux, 0)
    likelihood = estimator.likelihood(estimator.observe(flux))

    # From the truth, a third of the globals go anywhere that the sampler can reach, such as τ = 10¹⁰.
    true = population.to_unit({name: torch.tensor([[truth[name]]]).double() for name in population.globals})
    anywhere = torch.special.ndtr(14 * torch.rand(1, 8000, true.shape[-1]).double() - 7)
    unit = anywhere.where(torch.rand(anywhere.shape) < 1 / 3, true)
    assert likelihood(unit).max() < likelihood(true) + stats.chi2.isf(1e-3, true.shape[-1]) / 2


def test_a_run_is_scored_although_its_limit_may_lie_where_nothing_can_be_simulated():
    limit = {"band": "B", "limit": "Normal(18, 3)", "width": 0.2, "peak": True}
    simulator, population = mock_model(8, truth=TABLE_1 | {"selection_limit": 18.0}, selection=limit)
    estimator = with_selection(plain_normal(simulator, population), simulator.survey.points("flux"), 0)
    draws = {name: np.full(4, value) for name, value in TABLE_1.items()} | {"selection_limit": np.array([9.0, 18] * 2)}
    assert np.isfinite(information(estimator, simulator, Posterior(draws, np.full(4, 0.25), []), 4, 0)).all()


@pytest.mark.parametrize("local", ["theta1", "A_V"])
def test_cuts_on_the_fit_follow_the_shared_offsets(local):
    """A change of the mean SED does to the cuts what the same change of every SN's own parameter does."""
    rules = [LIMIT | {"band": "B", "peak": True}, {"stretch": [-1.0, 1.0], "colour": [0.03, 0.3]}]
    effects = {"stretch": Stretch(), "sed": Sed(0.3)}
    simulator, population = bind(Simulator(), Priors(delta_t=0, effects=effects), cadence(6, selection=rules))
    centre = dict.fromkeys(population.globals, (0.0, 0.1)) | CENTRE | {"theta1_mean": (0.6, 0.1)}
    selection = Selection(Summariser(simulator, population), population, centre | {"theta1_width": (1.0, 0.1)}, 0)
    usual, model = {name: value for name, (value, _) in selection.centre.items()}, simulator.settings.model
    dust = np.tile(fitzpatrick99(model.wavelengths, 0.2, 2.8), len(model.phases))
    change = 0.3 * model.w1.T.ravel() if local == "theta1" else dust
    moved = usual | dict(zip(sed_of(population).knot_names, change, strict=True))
    before, after = (log_chance(selection, {k: float(v) for k, v in own.items()}) for own in (usual, moved))
    if local == "theta1":
        expected = log_chance(selection, usual | {"theta1_mean": 0.9})
    else:
        values = population.sample(3000, moved)
        flux, fit = simulator(values), stretch_and_colour(selection.summariser)
        fitted = (selection.summariser(flux).best.double() @ fit).float()
        free = {name: values[name] for name in population.globals}
        expected = chance_of_keeping(selection.summariser, free, values, flux, fitted).mean(0).log().numpy()
    assert np.abs(expected - before).mean() > 0.1 and after == pytest.approx(expected, abs=0.08)
    assert (after - expected).mean() == pytest.approx(0, abs=0.04)


def test_an_observed_peak_follows_the_shared_offsets_as_a_new_fit_does():
    """Otherwise the likelihood would depend on where it is linearised, and the rounds would swing to and fro."""
    effects = {"sed": Sed(features=True), "calibration": Calibration()}
    simulator, population = bind(Simulator(), Priors(effects=effects), cadence(12, selection=LIMIT | {"peak": True}))
    flux = simulator(population.sample(1, TABLE_1 | dict.fromkeys(population.direct, 0.0)))
    first = Summariser(simulator, population)
    second = Summariser(simulator, population, at={name: 0.02 * float(torch.randn(())) for name in population.direct})
    before, after = (apply_rules(own, flux, own(flux).best, {}) for own in (first, second))
    change = (after.measures - before.measures)[0, :, 0]
    expected = before.by_offsets[0, :, 0] @ first.offsets(second.offsets.at)[0].float()
    assert change.norm() > 0.01 and (change - expected).norm() < 0.15 * change.norm()


def test_a_far_brighter_limit_only_scales_the_chance():
    """The logistic is then an exponential, so the likelihood is flat in the limit, and not that of no selection."""
    rule = {"band": "B", "limit": "Uniform(8, 25)", "width": 0.25, "peak": True}
    simulator, population = mock_model(20, truth=TABLE_1 | {"selection_limit": 24.0}, selection=rule)
    summariser, centre = Summariser(simulator, population), {k: (v, 0.1) for k, v in TABLE_1.items()}
    selection = Selection(summariser, population, centre | {"selection_limit": (17.0, 0.1)}, 0)
    estimator = Integrated(summariser, population, selection=selection)
    free = {k: torch.full((3,), v) for k, v in TABLE_1.items()} | {"selection_limit": torch.tensor([9.0, 10.0, 24.0])}
    unit = population.to_unit(free, torch.float64)[None]
    tile = Tile.at(population, summariser.offsets, unit)
    brightest, bright, _ = selection.log_chance(tile, tile.priors)[0]
    assert (bright - brightest).numpy() == pytest.approx(1 / 0.25, abs=1e-3)
    brightest, bright, none = estimator.whole_ratio(estimator.observe(simulator.survey.points("flux")))(unit)[0]
    assert abs(bright - brightest) < 0.01 and none - bright > 5


def test_the_cuts_do_not_move_with_the_point_at_which_the_offsets_are_held():
    priors = Priors(delta_t=0, effects={"calibration": Calibration(0.03)})
    rules = [{"colour": [-0.1, 0.2]}, {"band": "B", "limit": 25.0, "width": 0.3, "peak": True}]
    simulator, population = mock_model(8, priors, selection=rules)
    flux, found, raw = torch.tensor(simulator.survey.points("flux")).float()[None], [], []
    free = population.typical() | {name: torch.tensor(value) for name, value in TABLE_1.items()}
    for held in (0.0, 0.05):
        summariser = Summariser(simulator, population, at={"zp_B": held})
        centre = {name: (float(value), 0.01) for name, value in free.items()} | {"zp_B": (held, 0.01)}
        tile = Tile.at(population, summariser.offsets, population.to_unit(free, torch.float64)[None, None])
        best, selection = summariser(flux).best, Selection(summariser, population, centre, 0)
        found.append((fitted_values(summariser, best)[..., 1], selection.log_chance(tile, tile.priors)))
        raw.append((best.double() @ stretch_and_colour(summariser))[..., 1])
    assert (raw[0] - raw[1]).abs().min() > 0.02
    colours, chances = ((one - other).abs().max() for one, other in zip(*found, strict=True))
    assert colours < 0.004 and chances < 0.01  # a cut that moved by 0.03 mag would change ln P by 0.07
