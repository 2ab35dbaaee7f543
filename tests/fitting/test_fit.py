"""Fits of single SNe, against the truths of mocks, an exact posterior and the dense integral."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sncosmo
import torch
from astropy.table import Table
from helpers import cadence, mock_model, side
from scipy import stats

from side import SideError, fit_light_curves, load_run
from side.effects import Calibration, Lensing, MassStep, PeculiarVelocities, Sed
from side.files import read_csv
from side.fitting.population import KnownPopulation
from side.fitting.sampling import fit_survey
from side.inference.hubble import hubble_residuals
from side.inference.posterior import Posterior
from side.priors import Priors
from side.runs.fits import Fits
from side.simulator import Simulator, bind
from side.survey import Generated
from side.survey.bands import BandLibrary
from side.survey.readers.snana_text import write_snana

M20 = {"tau": 0.329, "sigma_0": 0.088, "R_V": 2.886}
DUST = {"tau": 0.3, "sigma_0": 0.1, "mu_R": 2.7, "sigma_R": 0.5}
FAINT = {"g_LSST": [21.7, 6], "r_LSST": [21.5, 5], "i_LSST": [21.5, 5], "z_LSST": [21.1, 6]}


def drawn(survey, priors, settings=None):
    """A survey with fluxes from the whole of these priors, and their true parameters."""
    simulator, population = bind(settings or Simulator(), priors, survey)
    values = population.sample(1)
    truth = {name: own[0].numpy() for name, own in values.items()}
    return survey.with_points(flux=simulator(values)[0].double().numpy()), truth, simulator


def ranks(posteriors, name, truth):
    return [own.weights[own.globals[name] < true].sum() for own, true in zip(posteriors, truth, strict=True)]


@pytest.fixture(scope="module")
def one():
    return mock_model(1, Priors(**M20))[0].survey


@pytest.mark.slow
def test_faint_supernovae_have_correct_coverage():
    survey, truth, simulator = drawn(cadence(300, z_range=(0.28, 0.32), visits=FAINT), Priors(**DUST))
    assert 4 < np.median([(curve.flux / curve.flux_err).max() for curve in survey.curves]) < 6
    fits = fit_light_curves(survey, priors=DUST)
    for name in ("theta1", "delta_M", "A_V", "R_V", "delta_t"):
        assert stats.kstest(ranks([fit.posterior for fit in fits], name, truth[name]), "uniform").pvalue > 0.002, name
    assert stats.kstest(ranks([fit.photometric for fit in fits], "mu", simulator.modulus), "uniform").pvalue > 0.002
    assert sum("unreliable" in fit.diagnostics["flag"] for fit in fits) <= 0.02 * len(fits)


def test_the_weights_give_the_exact_posterior_where_the_plain_normal_fails():
    """With two faint points, draws of the prior that are weighted by the likelihood are exact enough."""
    (curve,) = (survey := cadence(1, z_range=(0.3, 0.31), visits={"r_LSST": [21.5, 8]})).curves
    curve = replace(curve.take(np.arange(2)), flux=np.array([60.0, 330.0]), flux_err=np.full(2, 45.0))
    simulator, population = bind(Simulator(), Priors(**DUST), survey := replace(survey, curves=(curve,)))
    values = population.sample(200_000)
    weight = (-((simulator.noiseless(values) - torch.tensor(curve.flux)) / 45).square().sum(1) / 2).softmax(0)
    found = fit_light_curves(survey, priors=DUST, draws=8192)[0].summary()
    for name in population.local_names:
        mean = weight @ values[name][:, 0].double()
        deviation = float(weight @ (values[name][:, 0].double() - mean).square()) ** 0.5
        assert found[name]["mean"] == pytest.approx(float(mean), abs=0.08 * deviation), name
        assert found[name]["std"] == pytest.approx(deviation, rel=0.08), name


def test_fluxes_at_any_date_and_band_cover_the_truth():
    survey, truth, _ = drawn(cadence(24), Priors(**M20))
    pulls = []
    for s, fit in enumerate(fit_light_curves(survey, draws=512)):
        mjd, band = fit.curve.peak_mjd + np.array([0.3, 17.0, 31.0]), np.array(["g_LSST", "J_RC1", "B_CSP"])
        other = replace(fit.curve, mjd=mjd, band=band, flux=np.ones(3), flux_err=np.ones(3))
        bands = cadence(1, visits=dict.fromkeys(band.tolist(), [22, 5])).bands
        own = {name: torch.from_numpy(values[None, [s]]) for name, values in truth.items() if name not in M20}
        dense = (
            Simulator().bind(replace(survey, curves=(other,), bands=bands)).dense(own | {"R_V": 0 * own["A_V"] + 2.886})
        )
        flux, error = fit.flux(mjd, band)
        pulls.append((flux - dense[0].numpy()) / error)
    assert abs(np.mean(pulls)) < 0.4 and 0.75 < np.std(pulls) < 1.25
    at_points = fit.flux(fit.curve.mjd, fit.curve.band)[0]
    assert (fit.curve.flux - at_points) / fit.curve.flux_err == pytest.approx(fit.residuals, abs=0.25)
    with pytest.raises(SideError, match="K is beyond the model"):
        fit.flux(mjd, "K")
    with pytest.raises(SideError, match="no band B_CPS. Did you mean B_CSP"):
        fit.flux(mjd, "B_CPS")


def test_every_kind_of_input_gives_the_same_fit(one, tmp_path):
    (curve,) = one.curves
    facts = {"z": curve.z, "mwebv": curve.mwebv, "peak_mjd": curve.peak_mjd}
    columns = {"mjd": curve.mjd, "band": curve.band, "fluxcal": curve.flux, "fluxcalerr": curve.flux_err}
    write_snana(tmp_path / "a.dat", replace(curve, errors_final=False), {})
    frame = pd.DataFrame(columns)
    frame.attrs = facts
    read = {"peaks": "given", "sigma_pec": 0, "error_floor": 0}
    expected = fit_light_curves(one)[0].summary()
    for given, more in [
        (tmp_path / "a.dat", {}),
        (Table(columns), facts),
        (frame.set_index("mjd"), {}),
        (columns, facts),
    ]:
        found = fit_light_curves(given, **read, **more)[0].summary()
        for name, own in expected.items():
            assert found[name]["mean"] == pytest.approx(own["mean"], abs=0.02 * own["std"]), (type(given), name)


def test_sncosmos_own_example_peaks_where_it_was_made_to():
    table = sncosmo.load_example_data()
    for letter in "griz":  # sncosmo would download SDSS's curves, which these resemble
        band = BandLibrary().band(f"{letter}_prime")
        wavelength, rows = np.unique(band.wavelength, return_index=True)
        sncosmo.register(sncosmo.Bandpass(wavelength, band.transmission[rows], name=f"sdss{letter}"), force=True)
    fits = fit_light_curves(table, model="G26", mwebv=0, name="example")
    peak = fits["example"].curve.peak_mjd + fits[0].summary()["delta_t"]["mean"] * (1 + table.meta["z"])
    assert peak == pytest.approx(table.meta["t0"], abs=1.5) and not fits[0].diagnostics["flag"]
    assert any("its curve is sncosmo's" in text for text in fits.warnings)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ("nowhere.dat", {}, "does not exist"),
        (3, {}, "int is no survey"),
        ({"mjd": [1, 2], "band": ["B"]}, {}, "do not make a table"),
        (None, {"redshfit": 1}, "no option redshfit"),
        (None, {"mwebv": 0.1}, "takes z=VALUE"),
        (None, {"z": -1, "mwebv": 0.1}, "z=-1 must be"),
        (None, {"z": "far", "mwebv": 0.1}, "z=far must be"),
        (None, {"z": 0.03, "mwebv": 0.1, "priors": {"RV": 3}}, "Did you mean R_V"),
        (None, {"z": 0.03, "mwebv": 0.1, "priors": {"mu_R": 3}}, "no value of sigma_R"),
    ],
)
def test_bad_input_is_named(one, given, options, message):
    table = {key: one.points(name) for key, name in {"mjd": "mjd", "band": "band", "fluxcal": "flux"}.items()}
    with pytest.raises(SideError, match=message):
        fit_light_curves(table | {"fluxcalerr": one.points("flux_err")} if given is None else given, **options)


def test_a_light_curve_that_is_no_supernova_is_flagged(one):
    flat = replace(one.curves[0], snid="<flat>", flux=np.full(len(one.curves[0]), 3000.0))
    fits = fit_light_curves(replace(one, curves=(one.curves[0], flat), truth=None), draws=512)
    assert not fits[0].diagnostics["flag"] and "poor-fit" in fits[1].diagnostics["flag"]
    assert any("<flat>" in text for text in fits.warnings) and "<flat>" not in fits._repr_html_()


@pytest.mark.slow
def test_an_inferred_redshift_has_correct_coverage():
    settings = Simulator("G26")
    visits = {f"{band}_LSST": [24.8, 6] for band in "griz"}
    survey = Generated(size=40, z_range=(0.2, 0.5), visits=visits, peaks="given").load((2800, 9500))
    survey = drawn(survey, Priors(**settings.model.population), settings)[0]
    hosts = survey.each("z") + 0.04 * (1 + survey.each("z")) * np.random.default_rng(0).normal(size=40)
    own = {"snid": np.array(survey.snids)[survey.owner], "fluxcal": survey.points("flux")}
    own |= {name: survey.points(name) for name in ("mjd", "band")} | {"fluxcalerr": survey.points("flux_err")}
    each = {"photo_z": hosts, "photo_z_err": 0.04 * (1 + hosts), "mwebv": survey.each("mwebv")}
    own |= {name: values[survey.owner] for name, values in (each | {"peak_mjd": survey.each("peak_mjd")}).items()}
    fits = fit_light_curves(own, model="G26", photo_z=True, error_floor=0, draws=256)
    table = fits.supernovae()
    pulls = (table["z_mean"] - survey.each("z")) / table["z_std"]
    assert abs(pulls.mean()) < 0.5 and 0.65 < pulls.std() < 1.35 and np.median(table["z_std"]) < 0.03
    assert fits[0].plot().axes[0].get_title().count("±") == 4


def test_a_learned_sed_and_its_uncertainty_reach_the_fit():
    """A grey change of the SED moves a photometric distance by as much, and widens it by its own deviation."""
    effects = {"sed": Sed(0.3), "zero points": Calibration(), "step": MassStep()}
    seen = cadence(2)
    seen = replace(seen, curves=tuple(replace(c, host_logmass=m) for c, m in zip(seen.curves, (9, 11), strict=True)))
    trained, grey = bind(Simulator(), Priors(**M20, effects=effects), seen)[1], np.linspace(0.0, 0.4, 500)
    posterior = Posterior(dict.fromkeys(trained.globals, grey) | {"mass_step": 0 * grey}, np.full(500, 1 / 500), [])
    survey = mock_model(1, Priors(**M20))[0].survey
    known = KnownPopulation.inferred(Simulator(), trained, seen, posterior, survey, {}, None, 0)
    fits = Fits(survey, known, fit_survey(known, survey, 4096, 0)[1])
    found, usual = (own[0].summary()["mu"] for own in (fits, fit_light_curves(survey, draws=4096)))
    assert found["mean"] == pytest.approx(usual["mean"] - 0.2, abs=0.01)
    assert found["std"] == pytest.approx(np.hypot(usual["std"], grey.std()), rel=0.04)
    assert "Calibration describe its own surveys" in fits.warnings[0]


@pytest.mark.parametrize("effects", [{}, {"v": PeculiarVelocities()}, {"lensing": Lensing(2.0)}])
def test_a_hubble_residuals_error_follows_the_effects(effects):
    survey = cadence(5, sigma_pec=300)
    simulator, population = bind(Simulator(), Priors(**M20, effects=effects), survey)
    z, distances = survey.each("z_c"), np.stack([simulator.modulus + 0.1, np.full(5, 0.05)])
    residual, error = hubble_residuals(survey, population, {}, simulator.modulus, distances)
    expected = np.sqrt(0.05**2 + (5 / np.log(10) * 300 / 299_792 / z) ** 2 + (2 * z * ("lensing" in effects)) ** 2)
    assert residual == pytest.approx(0.1) and error == pytest.approx(expected, rel=0.05)


def test_the_command_under_a_runs_population(tiny_run, tmp_path):
    run, out = load_run(tiny_run[0]), tmp_path / "fit"
    side("fit", "survey=demo", "survey.size=6", f"population={tiny_run[0]}", "plot=1", f"hydra.run.dir={out}")
    rows, own = read_csv(out / "supernovae.csv"), run.supernovae()
    for name in ("theta1", "A_V", "delta_M", "mu"):
        found = np.array([float(row[f"{name}_mean"]) for row in rows])
        assert (np.abs(found - own[f"{name}_mean"]) < 0.25 * own[f"{name}_std"]).all(), name
    assert [float(row["hubble_residual_err"]) for row in rows] == pytest.approx(own["hubble_residual_err"], rel=0.1)
    with np.load(out / "draws.npz") as draws:
        assert np.bincount(draws["sn"], draws["weight"] * draws["A_V"])[5] == pytest.approx(float(rows[5]["A_V_mean"]))
    assert len(read_csv(out / "points.csv")) == len(run.survey.owner) and len([*out.glob("figures/*/*.png")]) == 1
    later = replace(run.survey, curves=(replace(run.survey.curves[0], snid="new"),), truth=None)
    assert "delta_t" in fit_light_curves(later, run)[0].summary()
    refused = side("fit", f"population={tiny_run[0]}", "simulator.model=T21", cwd=tmp_path, ok=False)
    assert "has its own model" in refused.stderr
