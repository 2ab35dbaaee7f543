from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.cosmology import FlatwCDM
from extinction import fitzpatrick99
from helpers import VISITS, cadence, config_of, mock_model, train
from scipy import stats

from side.effects import Calibration, Cosmology, Effect, MassSplit, MilkyWay, PeculiarVelocities, Restriction
from side.effects.cosmology import log_distance
from side.errors import SideError
from side.inference.nested import nested_models
from side.mocks.mock import TABLE_1
from side.priors import Priors
from side.runs.building import read_model
from side.sampling.target import Target
from side.simulator import Simulator, bind


def model(*effects, size=6, **options):
    return bind(Simulator(), Priors(delta_t=0, effects=dict(enumerate(effects))), cadence(size, **options))


def added_magnitudes(simulator, values):
    plain = simulator.settings.bind(simulator.survey).flux(values | {"epsilon": values["epsilon"][..., :42]})
    return -2.5 * (simulator.noiseless(values) / plain).log10().numpy()


def test_distances_agree_with_astropy_over_the_prior():
    z = np.geomspace(0.003, 1.5, 30)
    for omega_m, w in [
        (0, -2),
        (0, 0),
        (1, -2),
        (0.01, -2),
        *np.random.default_rng(0).uniform([0, -2], [1, 0], (20, 2)),
    ]:
        cosmology = FlatwCDM(70, omega_m, w0=w)
        expected = 5 * np.log10((cosmology.comoving_transverse_distance(z) / cosmology.hubble_distance).value)
        found = log_distance(torch.tensor(z).float(), torch.tensor(omega_m).float(), torch.tensor(w).float())
        assert np.abs(found.numpy() - expected).max() < 1e-4


def test_cosmology_moves_the_mean_brightness():
    simulator, population = model(Cosmology(), z_range=(0.05, 0.15))
    draws = population.sample(4000, TABLE_1 | {"omega_m": 0.9, "w": -0.5, "M_offset": 0.1})["delta_M"]
    expected = FlatwCDM(73.24, 0.9, w0=-0.5).distmod(simulator.survey.each("z")).value - simulator.modulus + 0.1
    np.testing.assert_allclose(draws.mean(0), expected, atol=0.006)


def test_drawn_velocities_give_eq_20s_scatter_once():
    simulator, population = model(PeculiarVelocities(), sigma_pec=150, z_range=(0.02, 0.05))
    values = population.sample(4000, TABLE_1)
    first = [rows.start for rows in simulator.survey.slices]
    np.testing.assert_allclose(
        added_magnitudes(simulator, values)[:, first].std(0), simulator.survey.sigma_mu, rtol=0.08
    )
    np.testing.assert_allclose(values["delta_M"].std(0), 0.088, rtol=0.05)


def test_offsets_move_their_own_bands_and_siblings_share_one():
    visits = VISITS | {"V_CSP_3014": [22, 9], "H_WIRC": [20, 9], "r_PS1": [22, 9], "r_DES": [22, 9]}
    simulator, population = model(Calibration(sigmas={"i": 0}), visits=visits)
    assert set(population.direct) == {"zp_B", "zp_V", "zp_H", "zp_r_PS1", "zp_r_DES"}
    values = population.sample(4, TABLE_1 | dict.fromkeys(population.direct, 0.0) | {"zp_V": 0.03})
    expected = 0.03 * np.char.startswith(simulator.survey.points("band"), "V_CSP")
    np.testing.assert_allclose(added_magnitudes(simulator, values), np.tile(expected, (4, 1)), atol=1e-5)


def test_a_milky_way_error_acts_like_more_reddening():
    simulator, population = model(MilkyWay(0.2))
    values = population.sample(4, TABLE_1)
    values["epsilon"][..., -1] = 1
    survey = simulator.survey
    redder = replace(survey, curves=tuple(replace(curve, mwebv=1.2 * curve.mwebv) for curve in survey.curves))
    expected = Simulator().bind(redder).flux(values | {"epsilon": values["epsilon"][..., :42]})
    assert fitzpatrick99(np.array([4400.0]), 3.1)[0] * 0.2 * survey.each("mwebv").max() > 0.02
    torch.testing.assert_close(simulator.noiseless(values), expected, rtol=0.004, atol=0)


def test_each_host_class_has_its_own_population():
    simulator, population = model(MassSplit(10.2), size=12)
    truth = {"tau_low": 0.2, "tau_high": 0.6, "mu_R_low": 4, "mu_R_high": 2.5, "sigma_R_low": 0.1, "sigma_R_high": 0.3}
    values = population.sample(4000, truth | {"mass_step": 0.1, "sigma_0": 0.05})
    high = simulator.survey.each("host_logmass") >= 10.2
    for name, (below, above) in {"A_V": (0.2, 0.6), "R_V": (4, 2.5), "delta_M": (0.05, -0.05)}.items():
        np.testing.assert_allclose(values[name].mean(0), np.where(high, above, below), rtol=0.07)
    assert "tau" not in population.globals


def test_supernovae_without_a_mass_are_named():
    survey = cadence()
    unknown = replace(survey, curves=(replace(survey.curves[0], host_logmass=None), *survey.curves[1:]))
    with pytest.raises(SideError, match="No host mass for mock1"):
        MassSplit().bind(unknown)


def test_csp_takes_its_masses_from_dr3(data):
    survey = read_model(config_of("experiment=mass_split"))[0].survey
    assert survey.curves[survey.snids.index("2004ef")].host_logmass == 10.77
    assert len(survey) + len(survey.journal.left_out.get("no host mass", [])) == 86


class Pair(Effect):
    def priors(self, table):
        return {"a": "Normal(0, 1)", "b": "Normal(0, 1)"}

    def restrictions(self):
        return {
            "equal": Restriction(ties={"b": "a"}),
            "no b": Restriction({"b": 0.0}),
            "neither": Restriction({"a": 0.0, "b": 0.0}),
        }


@pytest.mark.parametrize("box", [None, {"a": (-0.6, 1.3), "b": (-0.6, 1.3)}])
def test_bayes_factors_match_a_closed_form_whatever_the_truncation(box):
    population = Priors(0.3, 0.1, 3, 0.5, effects={"pair": Pair()}).bind(cadence(2), 42).truncated(box)
    data, noise = np.array([0.45, 0.2]), 0.12

    def log_ratio(unit):
        values = torch.stack(list(population.from_unit(unit).values()), -1)
        return (7 - ((values - torch.tensor(data)) / noise).square().sum(-1) / 2).float()

    def evidence(covariance):
        return stats.multivariate_normal(cov=np.array(covariance) + noise**2 * np.eye(2)).logpdf(data)

    found = nested_models(Target(log_ratio, 1, 2), population)
    for label, covariance in {"equal": np.ones((2, 2)), "no b": np.diag([1, 0]), "neither": np.zeros((2, 2))}.items():
        assert found[label]["ln_bayes_factor"] == pytest.approx(evidence(covariance) - evidence(np.eye(2)), abs=0.02)
    assert found["equal"]["globals"]["a"]["mean"] == pytest.approx(data.sum() / (2 + noise**2), abs=0.003)


@pytest.mark.long
def test_a_trained_bayes_factor_favours_the_true_model_on_average(tmp_path):
    priors = Priors(0.3, 0.09, 3, 0.5, delta_t=0, effects={"mass": MassSplit(10.2)})
    simulator, population = mock_model(40, priors, truth={"mass_step": 0.05})
    estimator = train(tmp_path, simulator, population, {"mass_step": [-0.2, 0.2]}, epochs=3)

    def mean_factor(steps):
        fluxes = simulator(population.sample(len(steps), {"mass_step": steps}))
        return np.mean([estimator.nested_models(flux)["no difference"]["ln_bayes_factor"] for flux in fluxes])

    assert mean_factor(torch.zeros(20)) > 0.5 and mean_factor(torch.linspace(-0.2, 0.2, 20)) < -0.5
