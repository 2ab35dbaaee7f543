"""What each rule measures, the files that it reads, and its errors."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers import cadence, mock_model

from side import SideError
from side.mocks.mock import TABLE_1
from side.mocks.selected import normal_supernovae
from side.mocks.surveys import Surveys
from side.priors import Priors
from side.simulator import Simulator, bind
from side.simulator.curves import Curves
from side.summaries.cuts import full_fit, linear_fit
from side.summaries.summariser import Summariser
from side.survey import Survey
from side.survey.selection.options import PUBLISHED, rules_of
from side.training.preflight import check_model

EFFICIENCY = "# by hand\nNVAR: 2\nVARNAMES: i SPECEFF\nSPECEFF: 17 1\nSPECEFF: 18 0.6 # half way\nSPECEFF: 20 0\n"
DETECTION = "FILTER: BV\nSNR: 0 0\nSNR: 400 1\n\nFILTER: i\nSNR: 0 0.3\nSNR: 900 0.3\n"


def curves_of(selection, draws=50, size=4, **options):
    simulator, population = bind(
        Simulator(), Priors(delta_t=0, **TABLE_1), cadence(size, selection=selection, **options)
    )
    summariser, rows = Summariser(simulator, population), torch.arange(size)
    sky = summariser.sky
    values = normal_supernovae(population)(draws, rows, {})
    return Curves(sky, sky.samples[0], rows, values, sky.offsets.held[None], 0 * rows, partial(full_fit, summariser))


def written(tmp_path, text, name="rule.dat"):
    (tmp_path / name).write_text(text)
    return str(tmp_path / name)


def test_a_true_peak_is_the_simulators_flux_at_phase_zero():
    curves = curves_of({"band": "i", "limit": 18, "width": 0.2, "peak": True})
    survey = curves.sky.survey
    grid = Simulator().bind(survey.on_grid(np.zeros(1), np.arange(4)))
    flux = grid.flux({k: v.expand(50, 4, *v.shape[2:]) for k, v in curves.values.items()})
    expected = 27.5 - 2.5 * flux[:, grid.survey.points("band") == "i_CSP"].log10()
    assert curves.measure(0).numpy() == pytest.approx(expected.numpy(), abs=2e-3)


def test_an_efficiency_is_linear_between_its_rows_and_outlives_its_file(tmp_path):
    option = {"efficiency": written(tmp_path, EFFICIENCY)}
    cadence(selection=option).save(tmp_path / "survey.safetensors")
    (tmp_path / "rule.dat").unlink()
    (rule,) = rules_of(option, dict(Survey.open(tmp_path / "survey.safetensors").rule_files))
    found = rule.probability(torch.tensor([10, 17.5, 19, 25]), shift=torch.tensor(0.0))
    assert rule.band == "i" and found.tolist() == pytest.approx([0, 0.8, 0.3, 0])


def test_an_efficiency_in_a_colour_and_the_redshift(tmp_path):
    rows = [f"SPECEFF: {c} {z} {(c + 5) / 10 * (1 - z)}" for z in (0, 1) for c in (5, -5)]
    curves = curves_of({"efficiency": written(tmp_path, "\n".join(["VARNAMES: B-V REDSHIFT SPECEFF", *rows]))})
    expected = (curves.peak("B") - curves.peak("V") + 5) / 10 * (1 - curves.fact("z"))
    assert curves.measure(0).numpy() == pytest.approx(expected.numpy(), abs=1e-5)


def test_a_trigger_matches_tossing_a_coin_for_each_point(tmp_path):
    visits = {"B_CSP": [21.5, 1.5], "V_CSP": [21.5, 1.5], "i_CSP": [21, 1.5]}
    option = {
        "detection": written(tmp_path, DETECTION),
        "logic": written(tmp_path, "A: 1 B\nDEEP: 2 BV+Bi\n", "logic"),
        "entry": "deep",
        "epoch": 0.4,
    }
    curves, random = curves_of(option, 1, visits=visits, z_range=(0.03, 0.06)), np.random.default_rng(0)
    found, (true, _) = curves.measure(0)[0], curves.whole(curves.true)
    for s, curve in enumerate(curves.sky.survey.curves):
        chance = np.where(curve.band == "i_CSP", 0.3, true[0, s, : len(curve.mjd)].numpy() / curve.flux_err / 400)
        order, seen = np.argsort(curve.mjd), random.random((20_000, len(chance))) < chance
        nights = np.split(order, np.flatnonzero(np.diff(curve.mjd[order]) > 0.4) + 1)
        b, v, i = (np.array([seen[:, n[curve.band[n] == band]].any(1) for n in nights]) for band in visits)
        assert float(found[s]) == pytest.approx(((b & (v | i)).sum(0) >= 2).mean(), abs=0.015)
    assert ((found > 0.05) & (found < 0.95)).any()


def test_rules_compose_and_every_mock_supernova_passes_them():
    rules = [
        {"snr": 25, "points": 2, "bands": ["B", "i"], "filters": 2},
        {"stretch": [-0.5, 0.5], "colour": [-1, 0.15]},
    ]
    simulator, _ = mock_model(30, selection=rules, z_range=(0.07, 0.1))
    for curve in simulator.survey.curves:
        assert all(
            ((curve.flux > 25 * curve.flux_err) & (curve.band == band)).sum() >= 2 for band in ("B_CSP", "i_CSP")
        )
    truth = simulator.survey.truth
    assert truth["theta1"].std() < 0.5 and (truth["A_V"] / truth["R_V"]).max() < 0.3


def test_the_tables_linear_fit_passes_cuts_as_often_as_the_full_one():
    curves = curves_of({"stretch": [-1, 1.5], "colour": [-0.05, 0.15]}, 600, z_range=(0.03, 0.1))
    full, linear = curves.measure(0), replace(curves, fit=partial(linear_fit, *curves.fit.args), known={}).measure(0)
    assert 0.3 < full.mean() < 0.7 and abs(full.mean() - linear.mean()) < 0.02


def test_published_files_read_and_match_their_summaries(samples):
    folder, m = samples / "searcheff", torch.linspace(14, 25, 100)
    files = {"foundation": "*_Found.DAT", "des": "*SPEC_DES*", "ps1md": "PS1_SPECEFF*"}
    for name, pattern in files.items():
        read, summary = rules_of([{"efficiency": str(next(folder.glob(pattern)))}, name], {})
        numbers = {key: torch.tensor(PUBLISHED[name].get(key, 0.0)) for key in ("limit", "width")} | {"shift": 0}
        assert read.band == summary.band
        within = m[m >= read.maps[0].axes[0][0]]  # the file gives 0 before its first row
        assert (read.probability(within, shift=0) - summary.probability(within, **numbers)).abs().mean() < 0.02
    for name in ("DES", "PS1"):
        (rule,) = rules_of(
            {
                "detection": str(folder / f"SEARCHEFF_PIPELINE_{name}.DAT"),
                "logic": str(folder / "SEARCHEFF_PIPELINE_LOGIC.DAT"),
            },
            {},
        )
        assert set("griz") <= rule.maps.keys() and rule.logics["SDSS"][1] == "3 gr+ri+gi"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("18 0.6", "18 1.6", "line 5: the efficiency 1.6"),
        ("18 0.6", "18 x", "line 5"),
        ("18 0.6", "18", "line 5: give i and an efficiency"),
        ("18 0.6", "17 0.6", "line 5: an earlier row"),
        ("18 0.6", "nan 0.6", "line 5"),
        ("VARNAMES: i SPECEFF", "", "line 4: a line such as"),
        ("NVAR: 2", "FIELDLIST: X3", "line 2: maps by field"),
        (EFFICIENCY, DETECTION, "Give a detection file as `detection`"),
        (EFFICIENCY, "# nothing\n", "holds no efficiency"),
    ],
)
def test_a_malformed_efficiency_is_named(tmp_path, old, new, message):
    with pytest.raises(SideError, match="rule.dat.*" + re.escape(message)):
        cadence(selection={"efficiency": written(tmp_path, EFFICIENCY.replace(old, new))})


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"band": "q", "limit": 22, "width": 0.1}, "has no band q"),
        ({"band": "B", "limit": 22}, "also needs width"),
        ({"band": "B", "limit": 22, "widht": 0.1}, "no key widht"),
        ({"band": "B", "limit": 22, "width": 0.1, "survey": "other"}, "other"),
        ({"band": "B", "limit": 9, "width": 0.1}, "keeps almost nothing"),
        ({"band": "B", "limit": 22, "width": "Normal(0.2, 1)"}, "allows negative values"),
        ({"efficiency": "nowhere.dat"}, "nowhere.dat"),
        ("deep", "is not a rule"),
    ],
)
def test_a_rule_that_cannot_have_made_the_survey_is_refused(option, message):
    survey = mock_model()[0].survey
    with pytest.raises(SideError, match=message):
        check_model(*bind(Simulator(), Priors(delta_t=0), replace(survey, rules=cadence(selection=option).rules)))


def test_a_mock_of_a_rule_that_keeps_nothing_ends():
    simulator, population = bind(
        Simulator(), Priors(delta_t=0, **TABLE_1), cadence(selection={"snr": 1e9, "bands": "H"})
    )
    with pytest.raises(SideError, match="keeps almost nothing"):
        Surveys(Summariser(simulator, population), population)({}, 1)
