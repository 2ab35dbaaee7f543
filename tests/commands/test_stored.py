"""Runs stored by released versions must keep opening, and giving the same posterior."""

import pytest
from helpers import ROOT

from side import load_run


@pytest.mark.parametrize("name", ["format-1", "format-1-learned-offsets", "format-1-removed-offsets"])
def test_a_stored_run_opens_whole(name):
    run = load_run(ROOT / "tests" / "stored" / name)
    stored, again = run.posterior, run.infer(run.survey)
    assert stored.snids == again.snids and stored.locals.keys() == again.locals.keys()
    for parameter, found in stored.summary().items():
        assert again.summary()[parameter]["median"] == pytest.approx(
            found["median"], abs=0.05 * (found["q84"] - found["q16"])
        )
    for parameter, draws in stored.locals.items():
        assert (abs(again.locals[parameter].mean(0) - draws.mean(0)) < 0.2 * draws.std(0)).all()
