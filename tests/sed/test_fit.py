"""side.fit_sed: its likelihood, what it recovers, and the file that it writes."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from helpers import VISITS, cadence, mock_model, side

from side import SideError
from side.effects import Stretch
from side.inference.selection.term import Selection
from side.mocks.mock import TABLE_1
from side.priors import Priors
from side.sed.export import standalone, write_model
from side.sed.likelihood import ModelLikelihood
from side.sed.score import split
from side.sed.trainer import Fitted, Trainer, plain_estimator, with_sed
from side.simulator import Simulator, bind
from side.simulator.source import BayeSN

G26 = BayeSN.load("G26")
RANDOM = np.random.default_rng(0)
OTHER = replace(
    G26,
    w0=G26.w0 + RANDOM.normal(0, 0.05, G26.w0.shape),
    w1=G26.w1 + RANDOM.normal(0, 0.03, G26.w1.shape),
    epsilon_factor=0.5 * G26.epsilon_factor,
)
BANDS = {f"{band}_PS1": [24, 4] for band in "griz"}


def test_the_likelihood_of_another_model_is_that_models_own():
    """Linearised about G26, it must give what linearising about the other model gives, selection included."""
    other, priors = replace(OTHER, w0=G26.w0), with_sed(Priors(delta_t=0), True)
    rule = {"band": "r", "limit": 19, "width": 0.1, "peak": True}
    survey = mock_model(20, simulator=Simulator(other), visits=BANDS, z_range=(0.03, 0.12), selection=rule)[0].survey

    def likelihood(model):
        estimator = plain_estimator(Simulator(), model, priors, survey, TABLE_1)
        centre = {name: (float(value), 0.1) for name, value in estimator.summariser.offsets.at.items()}
        return ModelLikelihood(
            replace(estimator, selection=Selection(estimator.summariser, estimator.prior, centre, 0))
        )

    usual, own = likelihood(G26), likelihood(other)
    unit = own.estimator.prior.to_unit(own.estimator.summariser.offsets.at)[0].double()
    expected = own(unit, own.shape)
    assert (usual(unit, usual.shape) - expected).abs().mean() > 2
    assert (usual(unit, own.shape) - expected).abs().mean() < 0.15


@pytest.mark.slow
def test_a_known_model_is_recovered():
    options = {"visits": BANDS, "z_range": (0.02, 0.3), "first_phase": (-10, -8)}
    survey = mock_model(200, simulator=Simulator(OTHER), **options)[0].survey
    priors = Priors(delta_t=0)
    fitted = Trainer(passes=2).train(Simulator(G26), priors, survey, 0)
    model, keys = standalone(fitted, with_sed(priors, True).bind(survey, G26.epsilon_size, G26.knots))
    inner = slice(1, -1)
    for name in ("w0", "w1"):
        before, after = ((getattr(each, name) - getattr(OTHER, name))[inner].std() for each in (G26, model))
        assert after < 0.5 * before, name
    assert np.linalg.norm(model.epsilon_factor) == pytest.approx(np.linalg.norm(OTHER.epsilon_factor), rel=0.12)
    assert keys["TAUA"] == pytest.approx(0.329, abs=0.07)


def test_the_file_holds_the_fitted_population_of_stretch(tmp_path):
    survey, priors = cadence(3, visits=BANDS), with_sed(Priors(delta_t=0, effects={"a": Stretch()}), True)
    simulator, population = bind(Simulator(G26), priors, survey)
    values = TABLE_1 | {"theta1_mean": 0.5, "theta1_width": 1.3} | dict.fromkeys(population.direct[::2], 0.04)
    values = {name: values.get(name, 0.0) for name in population.globals}
    write_model(tmp_path / "BAYESN.YAML", *standalone(Fitted(G26, {k: (v, 0) for k, v in values.items()}), population))

    content = yaml.safe_load((tmp_path / "BAYESN.YAML").read_text())
    assert list(content)[:3] == ["N_LAM", "N_TAU", "N_SIG"] and np.array(content["L_SIGMA_EPSILON"]).dtype == float
    assert [content[key] for key in ("TAUA", "SIGMA0", "MUR", "SIGMAR")] == pytest.approx(list(TABLE_1.values()))
    drawn = population.sample(5, values)
    found = Simulator(str(tmp_path)).bind(survey).noiseless(drawn | {"theta1": (drawn["theta1"] - 0.5) / 1.3})
    torch.testing.assert_close(found, simulator.noiseless(drawn), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("W0", [[1, 2]]),
        ("W1", None),
        ("M0", "bright"),
        ("N_SIG", 7),
        ("L_KNOTS", [3, 2, 1]),
        ("L_SIGMA_EPSILON", [[1], [1, 2]]),
    ],
)
def test_a_malformed_file_names_the_key(tmp_path, key, value):
    write_model(path := tmp_path / "BAYESN.YAML", G26, {})
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | {key: value}))
    with pytest.raises(SideError, match=f"BAYESN.YAML: {key} "):
        BayeSN.load(path)


def test_the_held_out_supernovae_are_apart_and_span_the_redshifts():
    survey = cadence(40, visits={"B_CSP": VISITS["B_CSP"]})
    taught, tested = split(survey, 0.25, 0)
    assert sorted(taught.snids + tested.snids) == sorted(survey.snids) and len(tested) == 10
    assert set(np.diff(np.searchsorted(np.sort(survey.each("z_c")), np.sort(tested.each("z_c"))))) == {4}


@pytest.mark.slow
def test_the_command_scores_itself_and_writes_a_model(tmp_path):
    write_model(tmp_path / "other.yaml", OTHER, {})
    bands = "survey.bands=[B_CSP,V_CSP,r_CSP,i_CSP]"
    side(
        "simulate",
        "survey.size=40",
        bands,
        "simulator.model=other.yaml",
        "figures=false",
        "hydra.run.dir=sne",
        cwd=tmp_path,
    )
    options = ["survey=snana", "survey.path=sne", "priors.delta_t=0", "simulator.model=G26", "effects=[flux_errors]"]
    printed = side("fit_sed", *options, "network=wide", "fit.passes=1", "hydra.run.dir=fit", cwd=tmp_path).stdout
    found = json.loads((tmp_path / "fit" / "fit.json").read_text())
    assert found["held_out"]["supernovae"] == 8 and "On 8 held-out SNe" in printed
    assert (
        found["held_out"]["ln_likelihood_gain"] > 3 * found["held_out"]["gain_error"] and found["epsilon_scale"] < 0.8
    )
    assert BayeSN.load(tmp_path / "fit").w0.shape == G26.w0.shape
    refused = side("fit_sed", *options, "fit.held_out=0.01", cwd=tmp_path, ok=False).stderr
    assert "fit.held_out=0.01 leaves fewer than 3" in refused


@pytest.mark.slow
def test_the_command_names_a_mistyped_redshift_and_marks_a_blind_model(tmp_path):
    side("simulate", "survey.size=24", "survey.bands=[B_CSP,r_CSP]", "figures=false", "hydra.run.dir=sne", cwd=tmp_path)
    (tmp_path / "typo.csv").write_text("snid,z_c\nmock04,0.4\n")
    options = ["survey=snana", "survey.path=sne", "survey.overrides=typo.csv", "priors.delta_t=0", "blind=abc"]
    printed = side("fit_sed", *options, "fit.held_out=0", "fit.passes=1", "hydra.run.dir=fit", cwd=tmp_path).stdout
    found = json.loads((tmp_path / "fit" / "fit.json").read_text())
    assert any("most unusual first: mock04" in warning for warning in found["warnings"])
    assert found["blind"] and "BLIND" in printed and "BLIND" in (tmp_path / "fit" / "BAYESN.YAML").read_text()


def test_a_file_keeps_its_trained_range_and_gives_snana_the_centres_of_bands(tmp_path):
    write_model(path := tmp_path / "BAYESN.YAML", BayeSN.load("W22"), {})
    keys = yaml.safe_load(path.read_text())
    assert (keys["L_FILTER_CEN_MIN"], keys["L_FILTER_CEN_MAX"]) == pytest.approx((4000, 16500), rel=0.005)
    assert BayeSN.load(path).trained == (3500, 18500)
