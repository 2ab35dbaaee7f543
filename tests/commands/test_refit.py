import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, plain_normal, side, summary

from side import SideError, load_run, refit_run
from side.files import read_csv
from side.runs.building import open_model
from side.runs.folder import read_config

pytestmark = pytest.mark.slow


def refit(run, folder, *arguments):
    side("refit", f"run={run}", *arguments, f"hydra.run.dir={folder}")
    return summary(folder)


def test_another_prior_gives_the_reweighted_posterior(tiny_run, tmp_path):
    found = refit(tiny_run[0], tmp_path, "priors.mu_R=Normal(2.5,0.3)", "priors.bounds.mu_R=[1.2,5]")["globals"]
    stored = load_run(tiny_run[0]).posterior
    weight = stored.weights * np.exp(-(((stored.globals["mu_R"] - 2.5) / 0.3) ** 2) / 2)
    for name in ("mu_R", "sigma_R"):
        assert found[name]["mean"] == pytest.approx(
            np.average(stored.globals[name], weights=weight), abs=0.05 * found[name]["std"]
        )
    assert not list(tmp_path.glob("round*")) and (tmp_path / "report.html").exists()


def test_new_effects_on_fewer_supernovae(tiny_run, tmp_path):
    options = ["effects=[calibration,milky_way]", "priors.effects.calibration.sigma=0.01", "survey.exclude=mock1,mock4"]
    found = refit(tiny_run[0], tmp_path, *options, "priors.sigma_0=0.1")
    assert [row["snid"] for row in read_csv(tmp_path / "supernovae.csv")] == ["mock2", "mock3", "mock5", "mock6"]
    simulator, population = open_model(tmp_path, read_config(tmp_path))
    plain = plain_normal(simulator, population).posterior(simulator.survey.points("flux"), 8192, 0).summary()
    assert set(found["globals"]) == set(plain) and 0.004 < found["globals"]["zp_B"]["std"] < 0.0101
    for name, own in plain.items():
        assert abs(found["globals"][name]["median"] - own["median"]) < 0.15 * (own["q84"] - own["q16"]), name
    assert "exact calibration" in found["models"] and set(found["bias"]) == set(found["globals"])
    printed = (tmp_path / "refit.log").read_text()
    assert (
        "zp_B" not in printed
        and "7 nuisance parameters" in printed
        and "zp_B" in (tmp_path / "report.html").read_text()
    )


@pytest.mark.parametrize(
    ("argument", "message"),
    [("priors.delta_t=Uniform(-5,5)", "beyond what was trained"), ("survey.phase=[0,20]", "cannot change in a refit")],
)
def test_what_needs_training_is_refused(tiny_run, tmp_path, argument, message):
    assert message in side("refit", f"run={tiny_run[0]}", argument, cwd=tmp_path, ok=False).stderr
    assert not list(tmp_path.iterdir())


def test_warnings_reach_every_caller(tiny_run, tmp_path):
    folder, planted = shutil.copytree(tiny_run[0], tmp_path / "run"), "The estimator's tau is biased"
    stored = json.loads((folder / "diagnostics.json").read_text())
    assert set(stored["bias"]) == set(summary(folder)["globals"])
    (folder / "diagnostics.json").write_text(json.dumps(stored | {"warnings": [planted]}))
    run = load_run(folder)
    assert planted in run.posterior.warnings and planted in run.infer(run.survey, local_draws=0).warnings
    side("infer", f"run={folder}", f"hydra.run.dir={tmp_path / 'infer'}")
    warnings = refit(folder, tmp_path / "refit", "priors.theta1=Normal(0,5)")["warnings"]
    assert any("theta1 beyond" in text for text in warnings)
    for name in ("infer", "refit"):
        assert planted in summary(tmp_path / name)["warnings"]
        assert "tau is biased" in (tmp_path / name / "report.html").read_text()


def test_a_refit_opens_and_can_be_refitted_without_a_band(tiny_run, tmp_path):
    trained = shutil.copytree(tiny_run[0], tmp_path / "trained")
    first = refit_run(trained, "priors.sigma_0=0.1", "survey.exclude=[mock1]", folder=tmp_path / "first")
    shutil.rmtree(trained)
    again, stored = first.infer(first.survey, local_draws=0).summary()["mu_R"], first.posterior.summary()["mu_R"]
    assert again["mean"] == pytest.approx(stored["mean"], abs=0.05 * stored["std"])
    second = refit_run(first, "survey.exclude_bands=[Y_RC,J_RC1,H_RC]", folder=tmp_path / "second")
    assert len(second.survey) == 5 and len(second.survey.bands) == 4 and "sigma_0" not in second.posterior.globals
    found = second.posterior.summary()["mu_R"]
    plain = plain_normal(second.simulator, second.population).posterior(second.survey.points("flux"), 8192, 0)
    assert found["mean"] == pytest.approx(plain.summary()["mu_R"]["mean"], abs=0.25 * found["std"])
    with pytest.raises(SideError, match="no band Y_CR. Did you mean"):
        refit_run(first, "survey.exclude_bands=[Y_CR]", folder=tmp_path / "third")


def test_a_refit_of_an_earlier_release_opens_through_its_run(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "refit-format-1", tmp_path / "refit")
    with pytest.raises(SideError, match="takes its network from"):
        load_run(folder)
    trained = {"trained_run": str(ROOT / "tests" / "stored" / "format-1-ratio")}
    (folder / "summary.json").write_text(json.dumps(summary(folder) | trained))
    run = load_run(folder)
    again = run.infer(run.survey, local_draws=0).summary()
    for name, found in run.posterior.summary().items():
        assert again[name]["median"] == pytest.approx(found["median"], abs=0.05 * (found["q84"] - found["q16"]))
