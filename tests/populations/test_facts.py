"""Facts of the SNe: where they come from, and what their errors and gaps become."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from helpers import M20_RANGE, cadence
from scipy.stats import norm

from side.effects import Covariates
from side.effects.facts import Fact
from side.errors import SideError
from side.priors import Priors
from side.survey import Files, Survey
from side.survey.readers.further import further_facts
from side.survey.readers.snana_text import write_snana


def with_facts(survey, **columns):
    rows = [{k: v[s] for k, v in columns.items() if v[s] is not None} for s in range(len(survey))]
    return replace(survey, curves=tuple(replace(c, facts=own) for c, own in zip(survey.curves, rows, strict=True)))


@pytest.fixture(scope="module")
def many():
    one = cadence(1)
    return replace(one, curves=tuple(replace(one.curves[0], snid=str(s)) for s in range(4000)))


def test_overrides_give_facts_that_survive_storing_and_snana_files(tmp_path):
    (table := tmp_path / "hosts.csv").write_text("snid,sSFR,sSFR_err,Host type\nmock1,-9,0.2,E\nmock2,-999,,\n")
    survey = cadence(3, overrides=str(table))
    wanted = [{"ssfr": -9.0, "ssfrerr": 0.2, "hosttype": "E"}, {}, {}]
    assert [curve.facts for curve in survey.curves] == wanted and not survey.journal.warnings
    survey.save(tmp_path / "survey")
    assert [curve.facts for curve in Survey.open(tmp_path / "survey").curves] == wanted
    curve = replace(survey.curves[0], flux=survey.curves[0].flux + 100, facts={"age": 3.5, "hosttype": "E"})
    write_snana(tmp_path / "one.dat", curve)
    assert Files(path=tmp_path / "one.dat", peaks="given").load(M20_RANGE).curves[0].facts == curve.facts


def test_a_slip_in_a_known_column_is_warned_of(tmp_path):
    (table := tmp_path / "hosts.csv").write_text("snid,redshft,age\nmock1,0.02,3\n")
    (warning,) = cadence(3, overrides=str(table)).journal.warnings
    assert "redshft" in warning and "age" not in warning.rpartition(":")[2]


def test_a_photometry_table_gives_the_columns_that_are_constant(tmp_path):
    points = {"mjd": [60000.0, 60005.0], "band": ["B_CSP"] * 2, "fluxcal": [9e3, 8e3], "fluxcalerr": [50.0] * 2}
    own = {"z": [0.03] * 2, "mwebv": [0.02] * 2, "peak_mjd": [60001.0] * 2, "age": [4.0] * 2, "seeing": [1.0, 1.2]}
    Table(points | own).write(tmp_path / "one.csv")
    assert Files(path=tmp_path / "one.csv").load(M20_RANGE).curves[0].facts == {"age": 4.0}


def test_snana_keys_give_errors_and_gaps():
    keys = [("HOSTGAL_sSFR", "-10.2 +- 0.3"), ("HOSTGAL_LOGMASS", "10 +- 0.1"), ("HOSTGAL_COLOR", "-9"), ("NOBS", "3")]
    assert further_facts(keys, snana=True) == {"hostgalssfr": -10.2, "hostgalssfrerr": 0.3, "hostgallogmasserr": 0.1}


def test_errors_and_gaps_give_the_normal_posterior(many):
    random = np.random.default_rng(0)
    measured = random.normal(5, 2, 4000) + random.normal(0, 1.5, 4000)
    survey = with_facts(many, age=[None, *measured[1:].tolist()], ageerr=[1.5] * 4000)
    mean, variance, bulk = 5 + (measured - 5) * 4 / 6.25, 4 * 2.25 / 6.25, np.abs(measured - 5) < 4
    mean[0], bulk[0] = 5, False
    slope = Fact("key", "age", pivot=0.0).design(survey)
    assert np.abs(slope.columns[:, 0] - mean)[bulk].max() < 0.15 and abs(slope.columns[0, 0] - 5) < 0.1
    assert slope.covariance[bulk].mean() == pytest.approx(variance, rel=0.1)
    assert slope.covariance[0].item() == pytest.approx(4, rel=0.1)
    chance = Fact("key", "age", step=6.0).design(survey).chance
    assert np.abs(chance - norm.sf(6, mean, variance**0.5))[bulk].max() < 0.05
    assert chance[0] == pytest.approx(norm.sf(6, 5, 2), abs=0.03)


def test_categories_are_measured_from_the_commonest():
    survey = with_facts(cadence(5), kind=["Sb", "E", "Sb", None, "Sb"])
    population = Priors(effects={"c": Covariates(offset=["kind"])}).bind(survey, 3)
    given = population.given(population.trial_values() | {"offset_kind_E": population.sigma_mu.new_tensor([0.4])})
    assert given["offset"].tolist() == pytest.approx([0, 0.4, 0, 0.1, 0])
    assert given["grey_variance"].tolist() == pytest.approx([0, 0, 0, 0.16 * 0.25 * 0.75, 0])


@pytest.mark.parametrize(
    "options, priors, words",
    [
        ({"offset": ["aeg"]}, {}, "no SN has the fact aeg.*age"),
        ({"ofset": ["age"]}, {}, "ofset is not a parameter.*offset"),
        ({"offset": [{"fact": "age", "stpe": 1}]}, {}, "stpe is not an option.*step"),
        ({"offset": [{"fact": "age", "step": 9}]}, {}, "one side of the step"),
        ({"offset": [{"fact": "age", "error": "dage"}]}, {}, "no SN has the column dage"),
        ({"offset": ["mixed"]}, {}, "mixed of mock2 is 'old'"),
        ({"offset": ["age", "age"]}, {}, "second global offset_age"),
        ({"colour_beta": ["age"]}, {}, r"needs an intrinsic colour. Add effects=\[colour\]"),
        ({"mu_R": ["age"]}, {"R_V": 3.0}, "Leave priors.R_V at hierarchical"),
        ({}, {}, "needs a fact"),
    ],
)
def test_a_covariate_that_cannot_act_is_an_error(options, priors, words):
    survey = with_facts(cadence(3), age=[1.0, 2.0, 3.0], mixed=[1.0, "old", 2.0])
    with pytest.raises(SideError, match=words):
        Priors(**priors, effects={"covariates": Covariates(**options)}).bind(survey, 3)
