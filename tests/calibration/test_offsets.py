"""Filters' shifts, each light curve's own offsets, and the SED's features, against independent computations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import cadence, mock_model, plain_normal
from scipy import stats

from benchmarks.calibration import band_offsets
from side.effects import Calibration, Colour, FluxErrors, Sed
from side.effects.filter_shifts import magnitudes_per_angstrom
from side.effects.sed import sed_of
from side.inference.centring import centred, mode
from side.inference.integrated import Integrated
from side.inference.shared_terms import errors_term
from side.inference.tiles import Tile
from side.mocks.surveys import Surveys
from side.priors import Priors
from side.simulator import Simulator, bind, offsets
from side.simulator.simulator import rebound
from side.summaries.best_fit import best_fits
from side.summaries.summariser import Summariser
from side.survey.bands import BandLibrary


@pytest.mark.parametrize("band", ["B_CSP", "V_CSP", "i_CSP"])
def test_a_shifts_pattern_is_that_of_a_moved_and_recalibrated_filter(band):
    survey, library = cadence(4), BandLibrary()
    library._curves[band] = library._curves[band] + [[50.0], [0.0]]
    moved = replace(survey, bands=survey.bands | {band: library.band(band)})
    values = {name: torch.full((1, 4), value) for name, value in {"theta1": 0.0, "A_V": 0.0, "R_V": 3.0}.items()}
    values |= {"delta_M": torch.zeros(1, 4), "delta_t": torch.zeros(1, 4), "epsilon": torch.zeros(1, 4, 42)}
    exact = 2.5 * (Simulator().bind(survey).dense(values) / Simulator().bind(moved).dense(values)).log10()[0].numpy()
    own = survey.points("band") == band
    miss = exact - 50 * magnitudes_per_angstrom(survey, {band}, Simulator().model.mean_sed)
    # What is left is of second order in the shift, and nearly the same at every point, so a zero point absorbs it.
    assert exact[own].std() > 0.009 and miss[own].std() < 0.003 and abs(miss[own].mean()) < 0.01
    assert not miss[~own].any()


def test_an_sns_own_offsets_give_the_same_likelihood_as_all_of_the_shared_ones(monkeypatch):
    effects = {"calibration": Calibration(shifts=20), "sed": Sed(features=True)}
    model = mock_model(4, Priors(delta_t=0, effects=effects))
    flux, unit = model[0].survey.points("flux"), 0.3 + 0.4 * torch.rand(1, 6, len(model[1].globals)).double()
    found = []
    for shapes in (4, 0):
        monkeypatch.setattr(offsets, "_MOST_SHAPES", shapes)
        estimator = plain_normal(*mock_model(4, Priors(delta_t=0, effects=effects)))  # a model remembers its shapes
        data = estimator.observe(flux)
        found.append((data.normal.shared.design.shape[2], estimator.likelihood(data)(unit)[0].diff()))
    assert found[0][0] == 54 + 4 * 3 < found[1][0]
    assert found[0][1].abs().max() > 1 and found[0][1] == pytest.approx(found[1][1], abs=0.02)


def test_the_offsets_likelihood_is_that_of_each_sns_whole_covariance():
    """The restricted likelihood of the linearised model, with every matrix written out."""
    priors = Priors(delta_t=0, effects={"errors": FluxErrors(offset="HalfNormal(0.05)")})
    held = {"error_scale": 1.0, "error_floor": 0.01, "error_offset": 0.04}
    simulator, population = mock_model(30, priors, truth=held | {"tau": 0.3, "sigma_0": 0.1, "mu_R": 3, "sigma_R": 0.5})
    estimator = plain_normal(simulator, population).linearised_at(held)
    summariser, survey = estimator.summariser, simulator.survey
    fit, coordinates = best_fits(summariser), summariser.coordinates

    def exact(scale, offset):
        total = 0.0
        for s, rows in enumerate(survey.slices):
            jacobian, data = (
                fit.jacobian[rows].numpy(),
                fit.residual[rows].numpy() + (fit.jacobian[rows] @ fit.best[s]).numpy(),
            )
            widths = np.ones(jacobian.shape[1])
            widths[coordinates.nuisances], widths[coordinates.u] = offset / 0.04, 300
            noise = 1 + (scale**2 - 1) * (survey.curves[s].flux_err / fit.error[rows].numpy()) ** 2
            lower = np.linalg.cholesky(jacobian * widths**2 @ jacobian.T + np.diag(noise))
            total += stats.norm.logpdf(np.linalg.solve(lower, data)).sum() - np.log(lower.diagonal()).sum()
        return total

    term = errors_term(estimator.observe(survey.points("flux")), population, summariser.offsets)
    for scale, offset in ((1.0, 0.005), (1.0, 0.034), (1.0, 0.047), (1.0, 0.15), (1.03, 0.042)):
        values = population.typical() | {
            k: torch.tensor(v) for k, v in (held | {"error_scale": scale, "error_offset": offset}).items()
        }
        found = term(Tile.at(population, summariser.offsets, population.to_unit(values, torch.float64)[None, None]))
        assert float(found) == pytest.approx(exact(scale, offset) - exact(1.0, 0.04), abs=0.06)


@pytest.mark.slow
def test_a_planted_scatter_between_light_curves_is_recovered():
    survey = mock_model(120)[0].survey
    flux = survey.points("flux") * 10 ** (-0.4 * band_offsets(survey, 0.05, 0))
    priors = Priors(delta_t=0, effects={"errors": FluxErrors(1, 0, "HalfNormal(0.03)")})
    found, error = mode(
        centred(plain_normal(*bind(Simulator(), priors, survey.with_points(flux=flux))), flux, 0), flux
    )["error_offset"]
    assert error < 0.006 and found == pytest.approx(0.05, abs=3 * error)


def test_a_selected_mock_has_its_own_scatter_and_not_the_one_that_the_fit_holds():
    priors = Priors(delta_t=0, effects={"errors": FluxErrors(1, 0, "HalfNormal(0.03)")})
    simulator, population = bind(Simulator(), priors, cadence(8, selection={"band": "B", "limit": 30, "width": 0.1}))
    mocks, found = Surveys(Summariser(simulator, population), population), []
    for offset in (1e-6, 0.1):
        torch.manual_seed(0)
        free = {k: v.expand(20) for k, v in (population.typical() | {"error_offset": torch.tensor(offset)}).items()}
        found.append(-2.5 * mocks(free, 20).true.log10())
    assert float((found[1] - found[0]).std()) == pytest.approx(0.1, rel=0.12)


def test_only_a_large_survey_gets_the_features_and_a_part_of_it_keeps_them():
    priors, visits = Priors(effects={"sed": Sed(features="auto")}), {"B_CSP": [22, 15]}
    assert not sed_of(bind(Simulator(), priors, cadence(6))[1]).features
    simulator, population = bind(Simulator(), priors, large := cadence(210, visits=visits))
    part = sed_of(rebound(simulator, population, replace(large, curves=large.curves[:3]))[1])
    assert len(part.features) == 28 and part.direct == sed_of(population).direct
    change = part.magnitudes(
        dict.fromkeys(part.features, torch.zeros(1)) | {k: torch.ones(1) for k in part.features[14:]}, None
    )
    assert change[0].numpy() == pytest.approx((np.concatenate([c.phase for c in large.curves[:3]]) - 10) / 25, abs=1e-4)


def test_an_intrinsic_colour_leaves_four_bands_their_offsets_information():
    def information(**effects):
        priors = Priors(delta_t=0, effects={"errors": FluxErrors(1, 0, "HalfNormal(0.03)"), **effects})
        simulator, population = mock_model(20, priors, visits={f"{band}_CSP": [22.5, 5] for band in "BVri"})
        data = Integrated(Summariser(simulator, population), population).observe(simulator.survey.points("flux"))
        return float(data.errors.information(0)[-1, -1])

    assert information(colour=Colour()) == pytest.approx(information(), rel=0.25)
