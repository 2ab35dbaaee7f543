"""The mean score, which is measured on simulated surveys and then taken out of the ratio."""

from dataclasses import replace

import pytest
import torch
from helpers import cadence, mock_model, plain_normal

from side.effects import Cosmology, Sed
from side.inference.centring import with_selection
from side.inference.shared_terms import mean_score_term
from side.inference.tiles import Tile
from side.mocks.mock import TABLE_1
from side.priors import Priors
from side.simulator import Simulator, bind
from side.summaries.summariser import Summariser
from side.training.diagnostics import Diagnostics
from side.training.mean_score import beyond_noise, measure_mean_score, shifts_at, through_distances


class Shifted:
    """A network that adds a constant to every SN's A_V."""

    tilt = None

    def __init__(self, shift, coordinates):
        self.shift, self.place = shift, coordinates.place("A_V")

    def __call__(self, features):
        return self

    def apply(self, normal):
        return replace(normal, target=normal.target + self.shift * normal.design[..., self.place])


@pytest.mark.parametrize(("shift", "large"), [(0.015, False), (0.08, True)])
def test_a_planted_bias_is_taken_out_and_a_large_one_is_named(shift, large):
    simulator, population = mock_model(40)
    exact, flux = plain_normal(simulator, population), simulator.survey.points("flux")
    biased = replace(exact, network=Shifted(shift, exact.summariser.coordinates))
    wanted, before = (estimator.posterior(flux, 8192, 0) for estimator in (exact, biased))
    slopes, bias = measure_mean_score(biased, before, 0, 64 * 40)
    after = replace(biased, mean_score=slopes).posterior(flux, 8192, 0)
    right, wrong, mended = (posterior.summary()["tau"] for posterior in (wanted, before, after))
    assert wrong["mean"] - right["mean"] > 0.2 * right["std"]
    assert abs(mended["mean"] - right["mean"]) < 0.35 * (wrong["mean"] - right["mean"])
    assert (
        any("was biased in" in text and "tau" in text for text in Diagnostics.of_mean_score(bias, []).warnings) == large
    )


@pytest.mark.slow
def test_the_mean_score_leaves_a_limits_plateau_flat_and_still_mends_the_rest():
    """Far brighter than its SNe, a logistic only scales their chance, so the likelihood cannot depend on the limit."""
    rule = {"band": "B", "limit": "Normal(17.8, 1.5)", "width": 0.4, "peak": True}
    simulator, population = mock_model(60, truth=TABLE_1 | {"selection_limit": 17.8}, selection=rule)
    flux = simulator.survey.points("flux")
    exact = with_selection(plain_normal(simulator, population), flux, 0)
    biased = replace(exact, network=Shifted(0.08, exact.summariser.coordinates))
    before = biased.posterior(flux, 4096, 0, rough=True)
    slopes, bias = measure_mean_score(biased, before, 0, 64 * 60)
    assert bias["tau"]["mean"] > 0.3 and bias["tau"]["removed"] == pytest.approx(bias["tau"]["mean"])

    mended = replace(biased, mean_score=slopes)
    at = {name: torch.tensor(own["median"]).expand(2) for name, own in before.summary().items()}
    unit = population.to_unit(at | {"selection_limit": torch.tensor([10.0, 11.0])}, torch.float64)
    assert abs(mended.likelihood(mended.observe(flux))(unit[None]).diff()) < 0.01


def test_a_mean_score_that_is_only_noise_is_left_alone():
    error = torch.full((30,), 0.1, dtype=torch.float64)
    taken = [bool(beyond_noise(error * torch.randn(30), error, float("inf")).any()) for _ in range(200)]
    assert sum(taken) <= 18  # 10 are expected, and chance exceeds 18 once in 170 times
    assert beyond_noise(error * (3 + torch.randn(30)), error, float("inf")).all()


@pytest.mark.slow
def test_no_knot_of_the_sed_is_biased_on_fresh_simulations_away_from_the_centre():
    simulator, population = mock_model(200, Priors(delta_t=0, effects={"sed": Sed()}), truth=TABLE_1)
    plain = plain_normal(simulator, population)
    posterior = plain.posterior(simulator.survey.points("flux"), 4096, 0, rough=True)
    mended = replace(plain, mean_score=measure_mean_score(plain, posterior, 0, 128 * 200).slopes)
    unit = plain.resampled(posterior, 1)[0]
    before, after = (shifts_at(own, posterior, unit, 128, "fresh")[0] for own in (plain, mended))
    knots = torch.tensor([name.startswith("sed_") for name in population.globals])
    assert after[knots].abs().max() < 0.15 < before[knots].abs().max()


def test_an_error_in_the_distances_is_taken_out_all_along_the_ridge_of_omega_m_and_w():
    """The error is a pull on each SN's distance that grows with z. Only its gradient at one point is known."""
    survey = cadence(200, z_range=(0.02, 0.8), visits={"i_LSST": [25, 20]})
    simulator, population = bind(Simulator(), Priors(effects={"cosmology": Cosmology()}), survey)
    z, offsets = torch.tensor(survey.each("z_c")), Summariser(simulator, population).offsets
    ridge = {"omega_m": [0.3, 0.05, 0.5], "w": [-1.0, -0.62, -1.75], "M_offset": [0.0, 0.0, 0.0]}
    values = {k: v.expand(3) for k, v in population.typical().items()} | {k: torch.tensor(v) for k, v in ridge.items()}
    unit = population.to_unit(values, torch.float64)

    def error(at):
        return population.given(population.columns(at.float()[..., None, :]))["offset"].double() @ z

    slopes = torch.autograd.functional.jacobian(error, population.stacked(unit[0]))
    term = mean_score_term(through_distances(population, slopes, unit[0]), population)
    left = error(population.stacked(unit)) + term(Tile.at(population, offsets, unit[None]))[0]
    linear = error(population.stacked(unit)) - population.stacked(unit) @ slopes
    assert (linear - linear[0]).abs().max() > 3 and (left - left[0]).abs().max() < 0.03
