"""A survey in parts is the same survey. Parts are made tiny here, so that a small survey has several."""

import numpy as np
import pytest
import torch
from helpers import cadence, mock_model
from scipy import stats

from side.effects import Calibration, Cosmology, MassSplit, MilkyWay
from side.legacy.regression import fit_compression
from side.legacy.simulations import Simulations
from side.mocks.mock import TABLE_1
from side.nuts.fitting import Fitter
from side.priors import Priors
from side.simulator import Counts, Noise, Simulator, bind
from side.simulator.parts import spans
from side.training.store import Store


@pytest.fixture
def in_parts(monkeypatch):
    def build(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr("side.simulator.parts._POINTS", 60)
            simulator, population = mock_model(*arguments, **options)
        assert len(simulator.flux.spans) >= 3
        return simulator, population

    return build


@pytest.mark.parametrize("seed", range(20))
def test_spans_hold_every_point_once(seed):
    random = np.random.default_rng(seed)
    ends = np.cumsum(random.integers(1, random.choice([5, 500, 40_000]), random.integers(1, 200))).tolist()
    slices = [slice(*pair) for pair in zip([0, *ends], ends)]  # noqa: B905
    points, found = np.arange(ends[-1]), []
    for span in spans(slices):
        found += [points[span.points][rows].tolist() for rows in span.within(slices)]
    assert found == [points[rows].tolist() for rows in slices]


@pytest.mark.parametrize("block", [1, 4, 16])
def test_the_parts_fluxes_are_those_of_the_whole(in_parts, block):
    simulator, population = in_parts(10, Priors())
    drawn = [(values, part.noiseless(values)) for _, part, values in simulator.draws(population, 16, TABLE_1, block)]
    whole = {k: torch.cat([values[k] for values, _ in drawn], 1) for k, v in drawn[0][0].items() if v.ndim > 1}
    expected = simulator.flux(whole)
    torch.testing.assert_close(torch.cat([flux for _, flux in drawn], 1), expected, rtol=2e-5, atol=0)
    torch.testing.assert_close(simulator.noiseless(whole), expected, rtol=2e-5, atol=0)


@pytest.mark.parametrize("effect", [Calibration(), MilkyWay()])
def test_effects_on_fluxes_take_the_whole_survey(in_parts, effect):
    simulator, population = in_parts(10, Priors(delta_t=0, effects={"one": effect}))
    ((_, part, values),) = simulator.draws(population, 8, TABLE_1)
    torch.testing.assert_close(part.noiseless(values), simulator.flux(values), rtol=2e-5, atol=0)


def test_a_users_noise_takes_the_whole_survey(monkeypatch):
    class Shared(Noise):
        def forward(self, flux):
            return torch.randn(len(flux), 1).expand_as(flux)

        def bind(self, survey):
            return self

    monkeypatch.setattr("side.simulator.parts._POINTS", 60)
    simulator, population = bind(Simulator(instrument=Shared()), Priors(), cadence(10))
    flux = torch.cat([part(values) for _, part, values in simulator.draws(population, 4, TABLE_1)], 1)
    assert flux.shape[1] == len(simulator.survey.owner) and (flux == flux[:, :1]).all()


def test_each_sn_follows_its_own_prior_given_one_set_of_globals(in_parts):
    effects = {"mass": MassSplit(), "cosmology": Cosmology()}
    simulator, population = in_parts(10, Priors(effects=effects), sigma_pec=300)
    population = population.truncated(
        {"sigma_0": (0.01, 0.1)}, windows=torch.arange(10.0) - torch.tensor([[5.0], [4.5]])
    )
    parts = [values for _, _, values in simulator.draws(population, 2000)]
    for name, prior in population.conditionals({k: parts[0][k][:, None] for k in population.globals}).items():
        unit = prior.cdf(torch.cat([values[name] for values in parts], 1).double())
        assert min(stats.kstest(column, "uniform").pvalue for column in unit.T) > 1e-4, name


@pytest.mark.parametrize("settings", [Simulator(), Simulator(instrument=Counts())])
def test_compression_fit_and_summaries_do_not_depend_on_the_parts(in_parts, settings):
    found = []
    for simulator, population in (build(10, simulator=settings) for build in (mock_model, in_parts)):
        compression = fit_compression(simulator, population, 0)[0]
        shard = Simulations(simulator, population, compression, 1, (0,), Store(limit_gb=0), focus=0.5).draw(
            4096, TABLE_1
        )
        error = (shard["summary"] - shard["locals"])[..., :3] * shard["weight"]
        found.append((compression, Fitter(simulator, population).fit().chi_square, error))
    (one, chi_square, error), (other, other_chi_square, other_error) = found
    assert ((one.centre - other.centre).abs() < 0.01 * one.deviation).all()
    torch.testing.assert_close(chi_square, other_chi_square, atol=0.2, rtol=0)
    assert (
        min(stats.ks_2samp(*pair).pvalue for pair in zip(error.flatten(1).T, other_error.flatten(1).T, strict=True))
        > 1e-4
    )
