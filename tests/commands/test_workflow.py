"""From a mock's files through every other command."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import sncosmo
from helpers import M20_RANGE, TINY, side, summary
from playwright.sync_api import sync_playwright
from scipy import stats

from side import SideError, load_run
from side.inference.posterior import Posterior
from side.report.corner import corner
from side.survey import Files

pytestmark = pytest.mark.slow

ODD_NAME = "<b>x</b>"
OPTIONS = ["survey=snana", "survey.sigma_pec=0", "priors.delta_t=0"]


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mock")
    side("simulate", "survey.size=6", f"hydra.run.dir={folder}")
    return folder


@pytest.fixture(scope="module")
def validated(mock, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    files = shutil.copytree(mock, folder / "files")
    (files / "mock1.dat").write_text((files / "mock1.dat").read_text().replace("mock1", ODD_NAME))
    side("train", *OPTIONS, f"survey.path={files}", *TINY[1:], f"hydra.run.dir={folder / 'run'}")
    side("validate", f"run={folder / 'run'}", "simulations=64", "near=16", "held_out=2", cwd=folder)
    return folder / "run"


def test_a_mock_reads_back_exactly(mock, tiny_run):
    own, found = load_run(tiny_run[0]).survey, Files(path=mock).load(M20_RANGE)
    assert all(np.array_equal(found.points(name), own.points(name)) for name in ("phase", "band", "flux", "flux_err"))
    meta, tables = sncosmo.read_snana_ascii(str(mock / "mock2.dat"), default_tablename="OBS")
    assert np.array_equal(tables["OBS"]["FLUXCAL"], own.curves[1].flux) and meta["SIM_A_V"] == own.truth["A_V"][1]
    assert json.loads((mock / "truth.json").read_text())["globals"]["tau"] == 0.329
    assert {path.name for path in (mock / "figures").glob("*.pdf")} == {"light_curves.pdf", "peak_spread.pdf"}


def test_inspect_lists_every_supernova_and_every_problem(mock, tmp_path):
    files = shutil.copytree(mock, tmp_path / "files")
    (files / "mock1.dat").write_text((files / "mock1.dat").read_text().replace("MWEBV", "#").replace("mock1", "=1+1"))
    (files / "mock2.dat").write_text((files / "mock2.dat").read_text() + "OBS: 1 2\n")
    result = side(
        "inspect", "survey=snana", f"survey.path={files}", "survey.phase=[0,40]", f"hydra.run.dir={tmp_path}", ok=False
    )
    assert "mock2.dat, line" in result.stderr and "no MWEBV" in result.stderr and "mock6" in result.stdout
    rows = list(csv.DictReader((tmp_path / "survey.csv").read_text().splitlines()))
    assert list(rows[0])[:7] == ["snid", "z", "z_c", "mwebv", "peak_mjd", "n_read", "n_kept"]
    assert (rows[0]["snid"], rows[0]["n_kept"]) == ("'=1+1", "0") and int(rows[1]["n_read"]) > int(
        rows[1]["n_kept"]
    ) > 0
    assert (tmp_path / "light_curves_1.png").exists()


def test_infer_gives_the_runs_own_result_for_its_own_data(mock, tiny_run, tmp_path):
    side("infer", f"run={tiny_run[0]}", f"survey.path={mock}", f"hydra.run.dir={tmp_path / 'same'}")
    assert summary(tmp_path / "same")["globals"] == summary(tiny_run[0])["globals"]
    side("infer", f"run={tiny_run[0]}", "mock.truth.tau=3", "mock.seed=1", f"hydra.run.dir={tmp_path / 'other'}")
    other = summary(tmp_path / "other")
    assert (
        other["truth"]["tau"] == 3
        and other["globals"]["tau"]["median"] > summary(tiny_run[0])["globals"]["tau"]["median"]
    )
    assert any("that the network was trained" in text for text in other["warnings"])


def test_infer_refuses_another_cadence_and_takes_any_order(tiny_run):
    run = load_run(tiny_run[0])
    survey, first = run.survey, run.survey.curves[0]
    others = {
        "other dates": replace(first, mjd=first.mjd + 1),
        "points instead of": first.take(np.arange(5)),
        "z = 0.2": replace(first, z=0.2),
    }
    for message, curve in others.items():
        with pytest.raises(SideError, match=f"not on the run's cadence: mock1 has .*{message}"):
            run.infer(replace(survey, curves=(curve, *survey.curves[1:])))
    assert run.infer(replace(survey, curves=survey.curves[::-1])).summary() == run.posterior.summary()
    assert len(run.infer(survey.points("flux"), local_draws=0).sample(100)["tau"]) == 100


def test_mcmc_writes_the_same_files_and_compares(tiny_run, tmp_path):
    options = ["network=wide", "survey.size=6", "mcmc.draws=12", "mcmc.warmup=8", "mcmc.max_tree_depth=3"]
    printed = side("mcmc", *options, f"hydra.run.dir={tmp_path / 'nuts'}").stdout
    assert (
        "ignores network=wide" in printed
        and "R-hat" in printed
        and "are not NUTS's own" in printed
        and "has not converged" in printed
        and (tmp_path / "nuts" / "chains.nc").exists()
    )
    headers = [(folder / "supernovae.csv").read_text().splitlines()[0] for folder in (tiny_run[0], tmp_path / "nuts")]
    assert headers[0] == headers[1]
    side("compare", f"run={tiny_run[0]}", f"reference={tmp_path / 'nuts'}", f"hydra.run.dir={tmp_path}")
    ours, theirs = (summary(folder)["globals"]["tau"] for folder in (tiny_run[0], tmp_path / "nuts"))
    expected = {"shift": (ours["mean"] - theirs["mean"]) / theirs["std"], "width": ours["std"] / theirs["std"]}
    assert json.loads((tmp_path / "comparison.json").read_text())["globals"]["tau"] == pytest.approx(expected)
    assert (tmp_path / "globals.pdf").exists() and (tmp_path / "locals.pdf").exists()


def test_validation_contract(validated):
    found = json.loads((validated / "validation.json").read_text())
    assert set(found["coverage"]) == {
        "tau",
        "sigma_0",
        "mu_R",
        "sigma_R",
        "mu_R,sigma_R",
        "theta1",
        "delta_M",
        "A_V",
        "R_V",
    }
    band = stats.kstwo(64).isf(0.01 / len(found["coverage"]))
    assert all(1 / 128 <= group["max_deviation"] < band for group in found["coverage"].values())
    assert set(found["pulls"]) == set(found["pulls_near"]) == {"tau", "sigma_0", "mu_R", "sigma_R"}
    assert set(found["local_pulls"]) == set(found["local_pulls_near"]) == {"theta1", "delta_M", "A_V", "R_V"}
    assert all(
        own["error"] == pytest.approx(own["std"] / 8) and abs(own["mean"]) < 0.5 for own in found["pulls"].values()
    )
    assert len(found["calibration"]["tau"]["held_out"]) == 3 and "Too few simulations" in found["warnings"][-1]


def test_the_report_in_a_browser(validated):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium on PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((validated / "report.html").as_uri())
        assert page.locator("h2").all_inner_texts()[:3] == ["Result", "Warnings", "Posterior"]
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 8
        assert [url for url in requests if not url.startswith("data:")] == [(validated / "report.html").as_uri()]
        assert page.locator("b").count() == 0 and page.locator("svg:visible").count() == 0
        page.get_by_text(ODD_NAME, exact=True).click()
        assert page.locator("svg:visible polyline").count() == 7 and page.locator("#coverage").is_visible()


def test_a_posterior_with_cauchy_tails_can_be_drawn():
    draws = np.abs(np.random.default_rng(0).standard_cauchy(5000))
    draws[0] = 1e15
    (axis,) = corner({"$prior": Posterior({"tau": draws}, np.full(5000, 1 / 5000), [])}).axes
    assert 4 < axis.get_xlim()[1] < 20
