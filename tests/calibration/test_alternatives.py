"""side.alternatives, against whole refits."""

import pytest
from helpers import side, summary

from side import SideError, try_alternatives
from side.cosmology.shifts import shifts_between
from side.files import read_csv


def test_chance_is_the_difference_of_the_variances():
    found = shifts_between({"a": (1.0, 0.3), "b": (0.0, 1.0)}, {"a": (0.9, 0.6), "b": (0, 1)}, {"a": (1.3, 1.0)})
    assert list(found) == ["a"] and found["a"] == pytest.approx((1.4, 0.5, 0.4, 0.4))


def test_a_shift_is_that_of_a_refit_and_a_failure_spares_the_rest(tiny_run, tmp_path):
    (listed := tmp_path / "mine.yaml").write_text(
        "$5: ['priors.mu_R=Uniform(1.9, 2.1)']\nred: survey.wavelengths=[4000,20000]\nnone: survey.redshift=[1,2]\n"
    )
    options = [f"run={tiny_run[0]}", f"alternatives={listed}", f"hydra.run.dir={tmp_path / 'out'}"]
    assert "none: No SNe are left" in side("alternatives", *options, ok=False).stderr
    rows = {
        (row["alternative"], row["parameter"]): row
        for row in read_csv(tmp_path / "out" / "alternatives.csv", text=("alternative", "parameter"))
    }
    side("refit", f"run={tiny_run[0]}", "priors.mu_R=Uniform(1.9, 2.1)", f"hydra.run.dir={tmp_path / 'refit'}")
    run, refit = (summary(folder)["globals"]["mu_R"] for folder in (tiny_run[0], tmp_path / "refit"))
    assert float(rows["$5", "mu_R"]["shift"]) == pytest.approx(refit["mean"] - run["mean"], abs=0.3 * run["std"])
    assert float(rows["red", "mu_R"]["shift"]) and (tmp_path / "out" / "alternatives.pdf").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: [survey.redshfit=1]", "a: survey has no key redshfit. Did you mean redshift"),
        ("a: [simulator.model=T21]", "takes only keys under survey and priors"),
        ("a: [survey.min_points=5]", "a mock has no files to read again"),
        ("a: [+priors.effects.x._target_=os.system]", "neither one of side's classes nor your own"),
        ("a: 3", "must list its options"),
    ],
)
def test_a_bad_list_is_refused_before_any_work(tiny_run, tmp_path, text, words):
    (listed := tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(SideError, match=words):
        try_alternatives(tiny_run[0], f"alternatives={listed}", folder=tmp_path / "out")
