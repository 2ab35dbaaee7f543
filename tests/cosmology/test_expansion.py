"""Distances and the BAO likelihood, against astropy and DESI's published result."""

import numpy as np
import pytest
import torch
from astropy.cosmology import Flatw0waCDM
from helpers import cadence, mock_model, plain_normal

from side import SideError
from side.checks.other_data import other_data_warnings
from side.effects import Bao, Cosmology
from side.effects.cosmology import log_distance
from side.priors import Priors
from side.simulator import Simulator, bind


def test_distances_with_evolving_dark_energy_match_astropy():
    z, random = np.geomspace(0.01, 2.4, 30), np.random.default_rng(0)
    for omega_m, w0, wa in random.uniform([0.05, -3, -3], [0.95, 1, 2], (40, 3)):
        expected = 5 * np.log10(Flatw0waCDM(100, omega_m, w0=w0, wa=wa).comoving_distance(z).value / 2997.92458)
        found = log_distance(*(torch.tensor(part).float() for part in (z, omega_m, w0, wa)))
        assert np.abs(found.numpy() - expected).max() < 1e-4


def test_w0_takes_the_place_of_w():
    def globals_of(**options):
        return bind(Simulator(), Priors(effects={"c": Cosmology(**options)}), cadence())[1]

    assert "wa" not in globals_of().fixed and "w" in globals_of().globals
    evolving = globals_of(w0="Uniform(-3, 1)", wa="Uniform(-3, 2)")
    assert "w" not in evolving.globals and evolving.restrictions["cosmological constant"].pins == {"w0": -1, "wa": 0}
    assert globals_of(wa="Uniform(-3, 2)").limits("w0") == (-2, 0)


def test_desi_alone_gives_its_published_result(data):
    """One nearby SN says nothing of the expansion, so this is the whole path of a run on DESI's data alone."""
    priors = Priors(0.3, 0.1, 3.0, 0.5, delta_t=0, effects={"c": Cosmology(w=-1), "bao": Bao()})
    simulator, population = mock_model(1, priors, z_range=(0.01, 0.011))
    estimator, flux = plain_normal(simulator, population), simulator.survey.points("flux")
    found = estimator.posterior(flux, 16384, 0).summary()
    assert found["omega_m"]["mean"] == pytest.approx(0.2975, abs=0.1 * 0.0086)
    assert found["omega_m"]["std"] == pytest.approx(0.0086, rel=0.03)
    assert (found["h_rd"]["mean"], found["h_rd"]["std"]) == pytest.approx((101.54, 0.73), abs=0.07)

    simulated = estimator.likelihood(next(estimator.trials(simulator, 1))[0])
    assert simulated(torch.tensor([[[0.3, 0.5, 0.1], [0.3, 0.5, 0.9]]])).diff().abs() < 1e-9


def test_bao_without_a_cosmology_is_refused(data):
    with pytest.raises(SideError, match=r"effects=\[cosmology,bao\]"):
        bind(Simulator(), Priors(effects={"bao": Bao()}), cadence())


def test_badly_fitted_bao_are_named(data):
    def warnings(h_rd):
        priors = Priors(0.3, 0.1, 3.0, 0.5, delta_t=0, effects={"c": Cosmology(w=-1), "bao": Bao(h_rd)})
        simulator, population = mock_model(1, priors, z_range=(0.01, 0.011))
        posterior = plain_normal(simulator, population).posterior(simulator.survey.points("flux"), 2048, 0)
        return other_data_warnings(population, posterior, 0.01)

    assert not warnings(101.5) and "The BAO distances are fitted badly" in warnings(147)[0]


def test_a_cosmology_takes_the_simulators_fiducial_one_and_refuses_another():
    def modulus(omega_m, **options):
        priors = Priors(effects={"c": Cosmology(0.35, -1, 0, **options)})
        simulator, population = bind(Simulator(omega_m=omega_m), priors, cadence(z_range=(0.05, 0.15)))
        return simulator.modulus + population.given(population.typical())["distance"].numpy().ravel()

    assert modulus(0.6) == pytest.approx(modulus(0.28), abs=1e-4)
    with pytest.raises(SideError, match="differs from simulator.omega_m=0.6"):
        modulus(0.6, fiducial=0.28)
