"""Colour, mixtures and uncertain steps in the likelihood, against sums over draws of the population."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import cadence
from scipy import integrate, stats

from side.effects import Colour, ColourExcess, Covariates, Stretch, TwoPopulations
from side.errors import SideError
from side.inference.centring import mode
from side.inference.integrated import Integrated
from side.inference.selection.term import Selection
from side.inference.tiles import Tile
from side.mocks.mock import TABLE_1, Mock
from side.mocks.selected import Fluxes, fill_with_few_tries, normal_supernovae
from side.priors import Priors
from side.priors.distributions import SplitNormal
from side.simulator import Simulator, bind
from side.simulator.sky import normal_light
from side.summaries.summariser import Summariser

COLOUR = {"colour_mean": -0.05, "colour_width": 0.08, "colour_beta": 4.0}
SECOND = {"theta1_mean": -0.5, "theta1_width": 0.7, "second_share": 0.35, "second_theta1_mean": 1.5}
SECOND |= {"second_theta1_width": 0.1, "second_offset": 0.2, "second_tau": -0.6, "second_mu_R": -0.4}
MODELS = {
    "colour": ({"colour": Colour(mean="Uniform(-0.3, 0.3)")}, COLOUR),
    "excess": ({"excess": ColourExcess()}, {"mu_R": 2.0, "sigma_R": 0.9, "tau": 0.5}),
    "two": ({"stretch": Stretch(), "two": TwoPopulations()}, SECOND),
    "step": (
        {"step": Covariates(offset=[{"fact": "host_logmass", "step": 10.2, "error": 0.7}])},
        {"offset_host_logmass_step": -0.3},
    ),
}
FAINT = {"B_CSP": [19.0, 12], "V_CSP": [19.0, 12], "i_CSP": [18.5, 12]}


def model(name, size, **options):
    effects, truth = MODELS[name]
    simulator, population = bind(Simulator(), Priors(delta_t=0, effects=effects), cadence(size, **options))
    Mock(truth=TABLE_1 | truth).observe(simulator, population)
    free = {key: torch.tensor([value], dtype=torch.float64) for key, value in (TABLE_1 | truth).items()}
    return Integrated(Summariser(simulator, population), population), free


@pytest.mark.parametrize("name", MODELS)
def test_evidence_and_draws_match_a_sum_over_the_population(name):
    estimator, free = model(name, 4, visits=FAINT, z_range=(0.04, 0.06))
    population, summariser = estimator.population, estimator.summariser
    data, unit = estimator.observe(summariser.simulator.survey.points("flux")), population.to_unit(free, torch.float64)
    drawn = population.sample(150_000, {key: value[0] for key, value in free.items()})
    u, normal = summariser.coordinates.from_locals(drawn).double(), data.normal[0]
    log_weight = -(torch.einsum("sij,nsj->nsi", normal.design, u) - normal.target).square().sum(-1) / 2
    weight, normal_ia = log_weight.softmax(0), estimator.normal_ia(data)
    error = weight.square().sum(0).sqrt()
    found = normal_ia.log_terms(normal_ia.tile(unit[None]))[0, 0]
    assert ((found - log_weight.logsumexp(0) + np.log(len(u))).abs() < 4 * error).all() and error.max() < 0.05
    posterior = estimator.draw(data, unit.expand(4000, -1))
    for key in ("delta_M", "A_V", *population.locals[5:], *population.switches):
        mean = (weight * drawn[key]).sum(0)
        spread = (weight * (drawn[key] - mean).square()).sum(0).sqrt().clamp(min=0.05)
        own = posterior[key if key in posterior else f"p_{key}"].mean(0)
        assert ((own - mean).abs() < 4 * spread * (error**2 + 1 / 4000).sqrt()).all(), key


@pytest.mark.parametrize("peak", ["true", "measured"])
@pytest.mark.parametrize("name", ["colour", "excess", "two"])
def test_the_chance_of_selection_matches_simulations(name, peak):
    rule = {"band": "B", "limit": 18.2, "width": 0.15, "peak": peak == "true" or peak}
    estimator, free = model(name, 12, z_range=(0.05, 0.08), selection=rule)
    population, summariser = estimator.population, estimator.summariser
    centre = {key: (float(value) * (0.9 if "colour" in key else 1), 0.01) for key, value in free.items()}
    selection = Selection(summariser, population, centre, 0)
    assert (selection.table is None) == (peak == "true")
    tile = Tile.at(population, summariser.offsets, population.to_unit(free, torch.float64)[None])
    found = tile.log_mean(lambda case: selection.log_chance(case, case.priors)).exp().flatten()
    fluxes, make = Fluxes.empty(1, summariser.sky), normal_supernovae(population)
    kept = fill_with_few_tries(fluxes, summariser, free, make, normal_light, 8000)[0][0]
    assert kept.min() < 0.4 and (found - kept).abs().max() < 0.03 and abs((found - kept).mean()) < 0.008


@pytest.mark.slow
def test_a_step_in_a_fact_with_large_errors_is_not_diluted():
    """The mock has an exact step in the true mass. The analysis has masses with errors as large as their spread."""
    survey, random = (
        cadence(600, visits={"B_CSP": [23, 20], "V_CSP": [23, 20], "H_RC": [22, 20]}),
        np.random.default_rng(0),
    )

    def bound(survey, error):
        step = Covariates(offset=[{"fact": "host_logmass", "step": 10.0, "error": error}])
        return bind(Simulator(), Priors(delta_t=0, R_V=3.0, effects={"step": step}), survey)

    mock = Mock(truth=TABLE_1 | {"offset_host_logmass_step": 0.2}).observe(*bound(survey, None))
    blurred = [replace(curve, host_logmass=curve.host_logmass + random.normal(0, 0.8)) for curve in mock.curves]
    found = {}
    for error in (0.8, None):
        simulator, population = bound(replace(mock, curves=tuple(blurred)), error)
        estimator = Integrated(Summariser(simulator, population), population)
        found[error] = mode(estimator, mock.points("flux"))["offset_host_logmass_step"]
    assert abs(found[0.8][0] - 0.2) < 3 * found[0.8][1] < 0.07
    assert found[None][0] < 0.13


def test_the_density_for_nuts_has_the_ties_between_locals():
    effects, survey = {"excess": ColourExcess(), "colour": Colour()}, cadence(3)
    population = Priors(delta_t=0, effects=effects).bind(survey, 2)
    free = {key: torch.tensor(value) for key, value in (TABLE_1 | {"colour_width": 0.05, "colour_beta": 4.0}).items()}
    own = {key: value[0] for key, value in population.sample(1, free).items()}
    wanted = stats.expon.logpdf(own["A_V"], scale=TABLE_1["tau"] * own["R_V"] / 3) + stats.norm.logpdf(own["theta1"])
    wanted += stats.norm.logpdf(own["delta_M"], 1.5 * own["c_int"], TABLE_1["sigma_0"])
    wanted += stats.norm.logpdf(own["c_int"], 0, 0.05) + stats.truncnorm.logpdf(own["R_V"], -3.6, np.inf, 3, 0.5)
    assert population.log_cases(own, free)[0].numpy() == pytest.approx(wanted, abs=1e-3)


def test_the_populations_cannot_be_left_to_swap():
    with pytest.raises(SideError, match="could swap"):
        TwoPopulations(theta1_mean="Normal(0, 2)")
    assert TwoPopulations(theta1_mean=None, offset="HalfNormal(0.2)").differences["offset"] == "HalfNormal(0.2)"


def test_the_share_follows_a_fact():
    survey = cadence(5)
    population = Priors(effects={"two": TwoPopulations(share_with=[{"fact": "z", "pivot": 0.0}])}).bind(survey, 3)
    free = population.trial_values() | {"second_share": torch.tensor([0.25]), "second_share_z": torch.tensor([20.0])}
    odds = np.exp(20 * survey.each("z")) / 3
    assert population.chances(free)["second"].numpy() == pytest.approx(odds / (1 + odds), rel=1e-5)


def test_the_skewed_stretch_is_a_distribution():
    skewed = SplitNormal(torch.tensor(0.3).double(), torch.tensor(0.8).double(), torch.tensor(-0.4).double())
    for end in (-1.0, 0.3, 0.9):
        mass = integrate.quad(lambda x: float(skewed.log_prob(torch.tensor(x)).exp()), -12, end)[0]
        assert float(skewed.cdf(torch.tensor(end))) == pytest.approx(mass, abs=1e-5)
        assert float(skewed.icdf(torch.tensor(mass))) == pytest.approx(end, abs=1e-4)
