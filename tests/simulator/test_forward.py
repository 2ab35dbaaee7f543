import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from extinction import fitzpatrick99
from helpers import REFERENCE, cadence, config_of, mock_model

from side.errors import SideError
from side.mocks.mock import TABLE_1
from side.priors import Priors
from side.runs.building import read_model
from side.simulator import Simulator
from side.simulator.forward import ForwardModel
from side.simulator.propagation import DUST_POWERS, dust_series
from side.simulator.source import BayeSN
from side.survey import LightCurve, Survey
from side.survey.bands import BandLibrary


def mmag(a, b):
    return 2500 * np.abs(np.log10(np.asarray(a) / np.asarray(b)))


@pytest.mark.parametrize("name", ["M20", "T21", "W22"])
def test_fluxes_agree_with_bayesn(name):
    model, library = BayeSN.load(name), BandLibrary()
    cases = [case for case in json.loads((REFERENCE / "fluxes.json").read_text()) if case["model"] == name]
    assert len(cases) >= 12
    for case in cases:
        mjd, flux = np.array(case["phase"]) * (1 + case["z"]), np.array(case["flux"])
        curve = LightCurve("x", mjd, np.array(case["band"]), flux, flux, case["z"], case["z"], 0, case["ebv_mw"], 0.0)
        survey = Survey("x", (curve,), {band: library.band(band) for band in set(case["band"])})
        values = {key: torch.tensor([[case[key]]]) for key in ("theta1", "delta_M", "A_V", "R_V")}
        values["delta_t"] = torch.zeros(1, 1)
        values["epsilon"] = torch.tensor(np.linalg.solve(model.epsilon_factor, case["e"])).float()[None, None]
        assert mmag(ForwardModel(model, survey, np.array([case["mu"]]), Simulator().nodes)(values)[0], flux).max() < 5


def assert_fast_is_dense(simulator, population, draws):
    values = population.sample(draws, TABLE_1)
    errors = mmag(simulator.flux(values), simulator.dense(values))
    assert np.quantile(errors, 0.99) < 0.6
    phase = simulator.survey.points("phase") - values["delta_t"].numpy()[:, simulator.survey.owner]
    assert errors[(phase >= -10) & (phase <= 40)].max() < 2  # beyond its knots ε is extrapolated, and far less smooth


def test_fast_path_agrees_with_dense_integral():
    assert_fast_is_dense(*mock_model(12, Priors()), draws=8)


@pytest.mark.parametrize("survey", ["csp", "csp_mock", "foundation"])
def test_fast_path_agrees_with_dense_integral_on_real_cadences(data, survey):
    assert_fast_is_dense(*read_model(config_of(f"survey={survey}")), draws=3)


@pytest.mark.parametrize("block", [1, 8, 32])
def test_draws_that_share_delta_t_get_the_same_fluxes(block):
    simulator, population = mock_model(priors=Priors())
    values = population.sample(32, TABLE_1, block)
    assert len(values["delta_t"].unique(dim=0)) == 32 // block
    torch.testing.assert_close(simulator.noiseless(values), simulator.flux(values), rtol=1e-5, atol=0)


@pytest.mark.parametrize("kept", [0, 10**6])
def test_matrices_are_not_reused_for_another_delta_t(kept, monkeypatch):
    monkeypatch.setattr("side.simulator.fast.blocks._KEPT_POINTS", kept)
    monkeypatch.setattr("side.simulator.fast.blocks._CACHED_CURVES", 32)
    simulator, population = mock_model(priors=Priors())
    first, second = (population.sample(8, TABLE_1, 8) for _ in range(2))
    for values in (first, first, second, first):
        torch.testing.assert_close(simulator.noiseless(values), simulator.flux(values), rtol=1e-5, atol=0)
        values["delta_t"] += 0.5


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("block", [4, 96, 192])
def test_fluxes_do_not_depend_on_the_threads_or_on_the_order_of_the_points(threads, block):
    simulator, population = mock_model(5, priors=Priors())
    values, survey, usual = population.sample(192, TABLE_1, block), simulator.survey, torch.get_num_threads()
    by_time = simulator.on(replace(survey, curves=tuple(curve.take(curve.mjd.argsort()) for curve in survey.curves)))
    order = np.lexsort((survey.points("mjd"), survey.owner))
    torch.set_num_threads(threads)
    try:
        torch.testing.assert_close(by_time.noiseless(values), simulator.flux(values)[:, order], rtol=1e-5, atol=0)
        with ThreadPoolExecutor(1) as later:
            assert torch.get_num_threads() == later.submit(torch.get_num_threads).result() == threads
    finally:
        torch.set_num_threads(usual)


def test_gradients_match_finite_differences():
    simulator, population = mock_model(2, Priors())
    values = {k: v.double().requires_grad_() for k, v in population.sample(1, TABLE_1).items() if v.ndim > 1}
    forward = simulator.flux.double()
    assert torch.autograd.gradcheck(
        lambda *v: forward(dict(zip(values, v, strict=True))).log(), tuple(values.values()), fast_mode=True
    )


def test_every_tensor_follows_the_model_to_another_device():
    simulator, population = mock_model()
    values = {name: value.to("meta") for name, value in population.sample(8).items()}
    simulator.to("meta")
    for flux in (simulator.flux(values), simulator.flux.in_blocks(values, 4)):
        assert simulator.noise(flux).device.type == "meta"


def test_the_whole_prior_gives_finite_fluxes():
    simulator, population = mock_model(priors=Priors())
    values = population.sample(8192, block=32)
    assert values["A_V"].max() > 500 and values["delta_M"].abs().max() > 100
    assert simulator(values).isfinite().all()


def test_non_finite_simulations_are_counted():
    simulator, population = mock_model()
    flux = simulator(population.sample(10))
    flux[[2, 5], -1] = torch.nan
    with pytest.raises(SideError, match="2 of 10 simulated surveys have non-finite fluxes, in mock6"):
        simulator.check_finite(flux)


@pytest.mark.parametrize("r_v", [1.2, 2.2, 3.1, 6.5, 11.0])
def test_dust_series_is_fitzpatrick99(r_v):
    wavelength = np.geomspace(1500, 25000, 200)
    series = dust_series(wavelength) @ r_v ** np.array(DUST_POWERS, dtype=float)
    np.testing.assert_allclose(series, fitzpatrick99(wavelength, 1.0, r_v), atol=1e-8)


def test_distance_modulus_follows_the_low_redshift_series():
    survey = cadence(z_range=(0.005, 0.02))
    z, q0 = survey.each("z"), 1.5 * 0.28 - 1
    expected = 5 * np.log10(299792.458 * z / 73.24 * (1 + (1 - q0) * z / 2)) + 25
    np.testing.assert_allclose(Simulator().bind(survey).modulus, expected, atol=5e-4)


def test_a_users_own_model_file(tmp_path):
    content = {key: array.tolist() for key, array in BayeSN.load("T21").arrays().items()}
    (tmp_path / "BAYESN.YAML").write_text(yaml.safe_dump(content | {"M0": 123}).replace("M0: 123", "M0: -195e-1"))
    own = BayeSN.load(tmp_path)
    assert own.m0 == -19.5 and (own.knot_matrix() == BayeSN.load("T21").knot_matrix()).all()
    (tmp_path / "BAYESN.YAML").write_text(yaml.safe_dump(content | {"W1": [[1, 2]]}))
    with pytest.raises(SideError, match=r"BAYESN.YAML: W1 must be .* shape \(6, 6\)"):
        BayeSN.load(tmp_path)
