"""Effects through the real commands."""

import json

import pytest
from helpers import OLDER, TINY, side, summary

pytestmark = pytest.mark.slow

EVERY = "effects=[calibration,milky_way,mass_split,cosmology,peculiar_velocities,flux_errors]"


@pytest.mark.long
def test_every_effect_at_once_trains_validates_and_is_reported(tmp_path):
    options = [EVERY, "survey.size=12", "survey.sigma_pec=150", "truncation.max_rounds=1"]
    side("train", *TINY, *options, f"hydra.run.dir={tmp_path}")
    side("validate", f"run={tmp_path}", "simulations=10", "near=0", "calibration=0")
    found = summary(tmp_path)
    assert {"zp_B", "tau_low", "mass_step", "w"} <= set(found["globals"])
    assert set(found["models"]) == {
        "exact calibration",
        "no difference",
        "step only",
        "dust only",
        "cosmological constant",
    }
    assert set(found["globals"]) <= set(json.loads((tmp_path / "validation.json").read_text())["coverage"])
    assert "cosmological constant" in (tmp_path / "report.html").read_text()
    assert not any("had to learn" in warning for warning in found["warnings"])


@pytest.mark.long
def test_a_network_that_cannot_remove_zero_points_says_so(tmp_path):
    options = ["effects=[calibration]", "network/summariser=pooled", "truncation.max_rounds=1"]
    assert "uses network=additive" in side("train", *OLDER, *options, f"hydra.run.dir={tmp_path}").stdout
    assert any("had to learn how zp_B" in warning for warning in summary(tmp_path)["warnings"])


def test_a_refit_learns_the_sed_and_the_errors_and_reports_them(tiny_run, tmp_path):
    printed = side("refit", f"run={tiny_run[0]}", "effects=[sed,flux_errors]", f"hydra.run.dir={tmp_path}").stdout
    found, page = summary(tmp_path), (tmp_path / "report.html").read_text()
    assert found["globals"]["error_scale"]["mean"] == pytest.approx(1, abs=0.15) and "sed_4" not in printed
    assert found["sampler"]["r_hat"] < 1.01 and found["models"]["the model's own SED"]["ln_bayes_factor"] > 0
    assert "The mean SED" in page and "error_floor" in page and (tmp_path / "figures" / "sed.pdf").exists()
