"""SNANA's efficiency files mean what they mean to SNANA, and a stored run keeps the meaning that it was made with."""

import shlex
from pathlib import Path

import pytest
import torch
from helpers import config_of

from side import SideError
from side.files import read_arrays, write_arrays
from side.inference.selection.closed_form import FLOOR
from side.runs.building import build, read_model
from side.survey import Survey
from side.survey.selection.options import rules_of
from side.survey.selection.rules import chance

CASES = Path(__file__).parents[1] / "survey" / "cases"
NEARBY = "VARNAMES: REDSHIFT SPECEFF\nSPECEFF: 0 0.5\nSPECEFF: 0.1 0.5\n"
BRIGHT = "VARNAMES: r SPECEFF\nSPECEFF: 18 1\nSPECEFF: 22 0.6\n"


class Four:
    """Four SNe, whose i is 2 mag fainter than their r."""

    def has(self, band):
        return band in "ri"

    def peak(self, band):
        return torch.tensor([17.0, 20, 20, 23]) + 2 * (band == "i")

    def fact(self, name):
        return torch.tensor([0.05, 0.05, 0.3, 0.3])


def kept(text):
    (rule,) = rules_of({"efficiency": "f"}, {"f": text.splitlines() if isinstance(text, str) else text})
    return chance(rule, rule.measure(Four()), {}).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BRIGHT, [0, 0.8, 0.8, 0]),
        (BRIGHT.replace(" r ", " PEAKMAG_r "), [0, 0.8, 0.8, 0]),
        (BRIGHT.replace(" r ", " r+i+z "), [1, 0.7, 0.7, 0]),
        ("OPT_EXTRAP: 1\n" + BRIGHT, [1, 0.8, 0.8, 0.6]),
        (NEARBY + BRIGHT, [0.5, 0.9, 0.8, 0]),
        (BRIGHT + "REQUIRE: 1\n" + NEARBY, [0, 0.4, 0, 0]),
    ],
)
def test_what_a_file_means(text, expected):
    assert kept(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("LOGIC: AND\n" + BRIGHT, "REQUIRE: 1"),
        ("MAGSHIFT: 1\n" + BRIGHT, "rule of your own"),
        (BRIGHT.replace(" r ", " HOSTMAG_r "), "HOSTMAG_r"),
    ],
)
def test_what_is_not_understood_is_refused_without_advice_to_remove_it(text, words):
    with pytest.raises(SideError, match=words) as error:
        kept(text)
    assert "remove" not in str(error.value)


def test_the_closed_form_ends_where_the_file_does():
    (rule,) = rules_of({"efficiency": "f"}, {"f": BRIGHT.splitlines()})
    steps, peaks = rule.steps(shift=torch.tensor(0.0)), Four().peak("r")[:, None]
    found = steps.faint + (steps.drop * torch.special.ndtr((steps.place - peaks) / steps.blur)).sum(-1)
    assert found.tolist() == pytest.approx([FLOOR, 0.8, 0.8, FLOOR], abs=0.005)


@pytest.mark.parametrize(
    ("name", "keeps"),
    [
        *((name, True) for name in ("detect_band_key", "logic_free_text")),
        *((f"speceff_{name}", True) for name in ("band_sum", "opt_extrap", "peakmag_name", "require")),
        ("speceff_outside_grid", False),
    ],
)
def test_a_mock_from_each_file(monkeypatch, name, keeps):
    monkeypatch.chdir(CASES / name)
    config = config_of(*shlex.split((CASES / name / "cmd.txt").read_text())[3:], name="simulate")
    if keeps:
        assert len(read_model(config)[0].survey) == 8
    else:
        with pytest.raises(SideError, match="keeps almost nothing"):
            read_model(config)


def test_a_run_stored_under_the_first_reading_keeps_it(tmp_path):
    files = {"and": (NEARBY + "LOGIC: AND\n" + BRIGHT).splitlines(), "trigger": ["FILTER: r", "SNR: 0 0", "SNR: 5 1"]}
    survey = build(config_of("survey.size=2"), "survey").load((3000, 18500))
    survey.rule_files.update(files)
    survey.save(path := tmp_path / "survey.safetensors")
    assert Survey.open(path).rule_files == files
    arrays, facts = read_arrays(path)
    write_arrays(
        path, arrays, **{key: facts[key] for key in ("settings", "curves", "references", "journal", "rule_files")}
    )
    stored = Survey.open(path).rule_files
    assert kept(stored["and"]) == pytest.approx([0.5, 0.4, 0.4, 0.3])
    option = {"detection": "trigger", "logic": "2 r"}
    assert [rules_of(option, own)[0].epoch for own in (stored, files)] == [0.4, 0.007]
