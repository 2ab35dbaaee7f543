"""Surveys that keep only their points above some signal-to-noise ratio."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import cadence
from scipy import optimize, stats

from side.errors import SideError
from side.priors import Priors
from side.simulator import Simulator, bind
from side.simulator.curves import Curves
from side.summaries.summariser import Summariser
from side.survey import Survey
from side.survey.journal import Journal
from side.survey.rows import above_noise, censoring_warnings
from side.training.preflight import refuse_beyond

CUT = 4.0
TYPICAL = {"theta1": 0.0, "delta_M": 0.0, "A_V": 0.2, "R_V": 3.0, "delta_t": 0.0}


def typical(population, count):
    values = {name: torch.full((count, population.size), value) for name, value in TYPICAL.items()}
    return values | {"epsilon": torch.zeros(count, population.size, population.epsilon_size)}


def faint(size, point_snr=CUT):
    """A model whose typical SN peaks at 7 σ."""
    simulator, population = bind(Simulator(), Priors(delta_t=0), survey := cadence(size, point_snr=point_snr))
    flux = simulator.noiseless(typical(population, 1))[0].double().numpy()
    error = np.array([flux[rows].max() / 7 for rows in survey.slices])[survey.owner]
    return bind(Simulator(), Priors(delta_t=0), survey.with_points(flux_err=error))


def test_the_noise_is_a_normal_that_is_cut_off_wherever_it_is_simulated():
    simulator, population = faint(1)
    sky, values, error = Summariser(simulator, population).sky, typical(population, 4000), simulator.noise.error.numpy()
    curves = Curves(sky, sky.samples[0], torch.tensor([0]), values, sky.offsets.held[None], torch.tensor([0]), None)
    true = simulator.noiseless(values)[0].numpy()
    exact = stats.truncnorm(CUT - true / error, np.inf, true, error)
    assert (true / error).min() < 3
    for measured in (simulator(values), curves.whole(curves.measured)[0][:, 0]):
        assert stats.kstest(exact.cdf(measured.numpy()).ravel(), "uniform").pvalue > 1e-3


def test_the_fit_is_the_mode_of_that_likelihood():
    simulator, population = faint(1)
    summariser, flux = Summariser(simulator, population), simulator(typical(population, 1))
    summary, group, error = summariser(flux), summariser.group(np.arange(1)), simulator.noise.error.double().numpy()

    def cost(at):
        model = group.linearise(torch.arange(1), torch.tensor(at)[None])[0][0].double().numpy()
        of_points = stats.truncnorm.logpdf(flux[0].numpy() / error, CUT - model / error, np.inf, model / error)
        return -2 * of_points.sum() + np.square((at - summariser.mean.numpy()) / summariser.width.numpy()).sum()

    best = summary.best[0, 0].double().numpy()
    least = optimize.minimize(cost, best, method="L-BFGS-B", options={"eps": 1e-3, "maxiter": 15}).fun
    assert cost(best) - least < 0.5


def test_sne_whose_faint_points_are_lost_are_too_bright_unless_the_model_knows():
    """Each is observed on a whole cadence, and then loses its faint points, as in a real survey."""
    simulator, population = faint(300, None)
    values = typical(population, 1) | {"epsilon": torch.randn(1, 300, population.epsilon_size)}
    whole = simulator.survey.with_points(flux=simulator(values)[0].double().numpy())
    known = replace(whole, curves=tuple(above_noise(curve, CUT, Journal()) for curve in whole.curves))
    unknown = replace(known, curves=tuple(replace(curve, pointing={}) for curve in known.curves))
    assert len(known.owner) < 0.7 * len(whole.owner)
    assert not censoring_warnings(whole.curves) and "survey.point_snr=4.0" in censoring_warnings(known.curves)[0]

    truth = torch.cat([values["epsilon"], Summariser(simulator, population).coordinates.from_locals(values)], -1)[0]

    def pull(survey):
        """The gradient by δM at the truth, in its own deviations. It is a unit normal if the model is right."""
        summariser = Summariser(*bind(Simulator(), Priors(delta_t=0), survey))
        group, flux = summariser.group(np.arange(300)), torch.tensor(survey.points("flux"))
        design = group.whitened(torch.arange(300), truth, flux[group.points], summariser.errors(flux)[group.points])[1]
        grey = design[..., summariser.coordinates.column("delta_M")]
        return float((grey * design[..., -1]).sum() / grey.norm())

    assert pull(unknown) < -10 and abs(pull(known)) < 3


def test_the_cut_is_stored_and_nuts_refuses_it(tmp_path):
    simulator, population = faint(2)
    simulator.survey.save(tmp_path / "survey.safetensors")
    assert Survey.open(tmp_path / "survey.safetensors").least_flux == pytest.approx(CUT * simulator.noise.error.numpy())
    with pytest.raises(SideError, match="side.mcmc cannot model survey.point_snr"):
        refuse_beyond("side.mcmc", simulator, population)
