"""The covariance that each effect gives the SNe's distances, against independent computations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from helpers import cadence
from scipy.integrate import quad
from scipy.special import eval_legendre, spherical_jn

from side import SideError
from side.effects import Cosmology, Ladder, PeculiarVelocities, Siblings, VelocityField, linear_theory
from side.effects.velocity_field import PLANCK_GROWTH
from side.priors import Priors
from side.simulator import Simulator
from side.simulator.simulator import bind_priors

SKY = FlatLambdaCDM(100, linear_theory.OMEGA_M)


def changed(survey, **columns):
    curves = (replace(c, **{k: v[s] for k, v in columns.items() if s < len(v)}) for s, c in enumerate(survey.curves))
    return replace(survey, curves=tuple(curves))


def moments(survey, effects, **values):
    """The mean and the covariance of the SNe's δM, with every shared mode integrated out."""
    population = bind_priors(Simulator(), Priors(sigma_0=0.1, effects=dict(enumerate(effects))), survey)
    modes = [name for name in population.globals if "_mode_" in name]
    steps = torch.cat([torch.zeros(1, len(modes)), torch.eye(len(modes))])
    free = population.typical() | {k: torch.tensor(v) for k, v in values.items()}
    prior = population.conditionals(free | dict(zip(modes, steps.T[..., None], strict=True)))["delta_M"]
    mean, shared = prior.loc[0].double().numpy(), (prior.loc[1:] - prior.loc[0]).double().numpy()
    return mean, shared.T @ shared + np.diag(prior.scale[0].double().numpy() ** 2)


def growth_rate(z):
    """a H dD / d ln a, from the integral of the growing mode."""

    def growth(z):
        return SKY.efunc(z) * quad(lambda x: (1 + x) / SKY.efunc(x) ** 3, z, np.inf)[0]

    return SKY.efunc(z) * (growth(z - 1e-3) - growth(z + 1e-3))


def test_the_velocities_covariance_is_that_of_a_series_in_multipoles():
    """Ma, Gordon & Feldman (2011), which needs no split into components along and across."""
    z, ra, dec = np.array([[0.004, 0.005, 0.01, 0.012, 0.02], [10, 14, 40, 200, 35], [5, 7, -20, 60, -25.0]])
    k, power = linear_theory.WAVENUMBERS[::4], linear_theory.power_spectrum()[::4]
    order = np.arange(90)[:, None, None]
    bessel = spherical_jn(order, SKY.comoving_distance(z).value[:, None] * k, derivative=True)
    place = SkyCoord(ra * units.deg, dec * units.deg)
    legendre = (2 * order + 1) * eval_legendre(order, np.cos(place[:, None].separation(place).rad))
    window = np.einsum("lik,ljk,lij->ijk", bessel, bessel, legendre)
    growth = np.array([growth_rate(own) / growth_rate(0.0) for own in z])
    expected = 100**2 / (2 * np.pi**2) * np.trapezoid(window * power, k) * np.outer(growth, growth)
    found = linear_theory.velocity_covariance(z, ra, dec)
    assert found == pytest.approx(expected, rel=0.005)
    assert PLANCK_GROWTH * found[0, 0] ** 0.5 == pytest.approx(305, abs=15)  # the usual figure for ΛCDM, km/s
    assert linear_theory.growth_of_velocities(np.array([0.8])) == pytest.approx(
        growth_rate(0.8) / growth_rate(0.0), 1e-3
    )


def test_the_power_spectrum_has_a_sigma_8_of_one():
    k = linear_theory.WAVENUMBERS
    window = 3 * spherical_jn(1, 8 * k) / (8 * k)
    assert np.trapezoid(k**2 * linear_theory.power_spectrum() * window**2, k) / (2 * np.pi**2) == pytest.approx(1, 0.01)


def test_a_velocity_moves_a_distance_as_the_exact_doppler_shift_does():
    z, beta = np.array([0.02, 0.1, 0.8]), 1e-5
    true = (1 + z) / (1 + beta) - 1
    change = SKY.distmod(true).value + 10 * np.log10(1 + beta) - SKY.distmod(z).value
    assert linear_theory.modulus_per_velocity(z) * beta * 299792.458 == pytest.approx(change, rel=2e-3)


def test_the_kept_modes_give_the_whole_matrixs_posterior():
    """In the normal model of a mean offset and fσ8, on 400 SNe like Pantheon+'s nearest."""
    survey = cadence(400, z_range=(0.015, 0.08), sigma_pec=250, visits={"B_CSP": [22, 20]})
    z, growths = survey.each("z_c"), np.linspace(0.0, 1.5, 31)
    field = linear_theory.velocity_covariance(z, survey.each("ra"), survey.each("dec"))
    field *= np.outer(*[linear_theory.modulus_per_velocity(z)] * 2)
    noise = np.diag(0.1**2 + survey.sigma_mu**2)
    kept = moments(survey, [VelocityField("Uniform(0, 2)")], fsigma8=1.0)[1] - noise
    assert kept.diagonal() == pytest.approx(field.diagonal(), rel=0.02)
    data = np.random.default_rng(0).multivariate_normal(0 * z, noise + PLANCK_GROWTH**2 * field, 50, method="cholesky")

    def posterior(matrix):
        inverses = np.linalg.inv(noise + growths[:, None, None] ** 2 * matrix)
        precision, pull = inverses.sum((1, 2)), data @ inverses.sum(1).T
        squares = ((data @ inverses) * data).sum(-1).T
        weight = (np.linalg.slogdet(inverses)[1] - np.log(precision) - squares + pull**2 / precision) / 2
        weight = np.exp(weight - weight.max(1, keepdims=True))
        weight /= weight.sum(1, keepdims=True)
        means = np.array([(weight * pull / precision).sum(1), weight @ growths])
        return means, np.sqrt([weight @ (1 / precision), weight @ growths**2 - means[1] ** 2])

    (exact, width), (found, _) = posterior(field), posterior(kept)
    shifts = np.sqrt(np.square((found - exact) / width).mean(1))
    assert shifts.max() < 0.1


def test_a_flow_corrected_redshift_is_taken_back_and_missing_coordinates_are_named():
    survey = cadence(4, z_range=(0.01, 0.015))
    z = survey.each("z_c")
    mean, _ = moments(changed(survey, z_cmb=[1.02 * z[0]]), [VelocityField()])
    assert mean == pytest.approx([5 * np.log10(1.02), 0, 0, 0], abs=1e-3)
    with pytest.raises(SideError, match="needs the coordinates of mock1. Give ra and dec"):
        moments(changed(survey, ra=[None]), [VelocityField()])


@pytest.mark.parametrize("others", [[], [PeculiarVelocities()]])
def test_siblings_share_their_velocity_and_a_part_of_their_scatter(others):
    survey = changed(cadence(4, sigma_pec=300), host=["a", "a", "b"], z_c=[0.0199, 0.0201])
    mean, covariance = moments(survey, [Siblings(), *others], sibling_correlation=0.25)
    common = (5 / np.log(10) * 300 / 299792.458 / 0.02) ** 2
    assert covariance[:2, :2] == pytest.approx(common + 0.01 * np.array([[1, 0.25], [0.25, 1]]), rel=1e-3)
    assert not covariance[:2, 2:].any() and covariance[2, 2] == pytest.approx(
        0.01 + survey.sigma_mu[2] ** 2 * (not others)
    )
    assert np.ptp(mean[:2] + 5 * np.log10([0.0199, 0.0201])) < 1e-6
    if others:
        assert others[0].beside([Siblings()]).bind(survey).spread.bool().tolist() == [False, False, True, True]


@pytest.mark.parametrize(("hosts", "words"), [(["a", "b"], "finds no two SNe"), (["a", "a"], "redshifts differ by")])
def test_hosts_that_make_no_siblings_are_refused(hosts, words):
    with pytest.raises(SideError, match=words):
        moments(changed(cadence(3), host=hosts, z_c=[0.02, 0.04]), [Siblings()])


@pytest.mark.parametrize("order", [1, -1])
def test_a_calibrator_lies_at_its_host_whatever_the_cosmology_and_the_order_of_the_effects(order):
    modes = [[0.05, 0.02], [0.05, -0.02]]
    survey = changed(cadence(4, sigma_pec=100, z_range=(0.01, 0.015)), host_mu=[33.0, 34.0], host_mu_modes=modes)
    effects = [Cosmology(), Ladder(), VelocityField()][::order]
    mean, covariance = moments(survey, effects, H0=65.0, omega_m=0.4, w=-1.0, M_offset=0.1)
    expected = [33, 34, *FlatLambdaCDM(65, 0.4).distmod(survey.each("z")[2:]).value]
    assert Simulator().bind(survey).modulus + mean - 0.1 == pytest.approx(expected, abs=1e-4)
    assert covariance[:2, :2] == pytest.approx(np.array(modes) @ np.array(modes).T + 0.01 * np.eye(2))
    assert not covariance[:2, 2:].any() and covariance[2, 3]
