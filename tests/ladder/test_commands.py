"""H0 from the command line: a blind, selected run, its refit, and its distances in Cobaya."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from background import model_of
from helpers import TINY, config_of, side, summary

from side import load_run
from side.files import read_csv
from side.runs.building import build
from side.simulator.blinding import hidden_shift

pytestmark = pytest.mark.slow

SURVEY = ["survey.size=40", "survey.z_range=[0.004,0.08]", "survey.sigma_pec=150"]
PHRASE, CALIBRATORS = "ladder", 6


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    blind, lifted, nodes = (tmp_path_factory.mktemp(name) for name in ("blind", "lifted", "nodes"))
    curves = sorted(build(config_of(*SURVEY), "survey").load((3000, 18500)).curves, key=lambda curve: curve.z)
    rows = [f"{c.snid},{FlatLambdaCDM(70, 0.3).distmod(c.z).value},0.05\n" for c in curves[:CALIBRATORS]]
    (table := tmp_path_factory.mktemp("table") / "hosts.csv").write_text("".join(["snid,mu,mu_err\n", *rows]))
    model = ["effects=[cosmology,ladder]", f"priors.effects.ladder.distances={table}", "priors.R_V=3"]
    model += ["priors.effects.cosmology.w=-1", "priors.effects.cosmology.omega_m=0.28", "survey.redshift=[0.02,1]"]
    model += ["survey.selection=[{band:B,limit:18.5,width:0.3,peak:true},{stretch:[-3,3]}]", f"blind={PHRASE}"]
    side("train", *TINY, *SURVEY, *model, "training.surveys=16", "training.mean_score=0", f"hydra.run.dir={blind}")
    table.unlink()  # the run has stored its distances
    side("refit", f"run={blind}", "blind=false", f"hydra.run.dir={lifted}")
    side("distances", f"run={lifted}", "nodes=[0.02,0.08]", f"hydra.run.dir={nodes}")
    return blind, lifted, nodes


def test_h0_is_that_of_the_least_squares_ladder_and_has_its_budget_and_figure(runs):
    found, rows = summary(runs[1]), read_csv(runs[1] / "supernovae.csv")
    known = np.array([row["host_mu"] not in ("", "nan") for row in rows])
    error = np.array([float(row["hubble_residual_err"]) for row in rows])
    by_hand = np.log(10) / 5 * np.sqrt(sum(1 / (error[own] ** -2).sum() for own in (known, ~known)))
    h0 = found["globals"]["H0"]
    assert known.sum() == found["survey"]["calibrators"] == CALIBRATORS
    assert h0["std"] / h0["mean"] == pytest.approx(by_hand, rel=0.15) and abs(h0["mean"] - 70) < 3 * h0["std"]
    assert found["budget"]["H0"]["calibrators"] == pytest.approx((np.log(10) / 5 * 0.05 / by_hand) ** 2 / 6, rel=0.4)
    assert "The distance ladder" in (runs[1] / "report.html").read_text()


def test_blinding_hides_h0(runs):
    blind, lifted = (summary(folder)["globals"]["H0"] for folder in runs[:2])
    survey = load_run(runs[0]).survey
    shift = hidden_shift(PHRASE, survey.each("z_c"), survey.calibrators)
    expected = lifted["mean"] * 10 ** ((shift[survey.calibrators].mean() - shift[~survey.calibrators].mean()) / 5)
    assert blind["mean"] == pytest.approx(expected, abs=0.2 * lifted["std"])
    secrets = [hidden_shift(f"phrase {number}", np.array([0.01]), True)[0] for number in range(100)]
    assert np.std(secrets) > 0.07 and abs(expected - lifted["mean"]) > 0.5 * lifted["std"]


def test_calibrators_pass_the_cuts_but_no_magnitude_limit(runs):
    run = load_run(runs[1])
    estimator, flux = run.estimator, run.survey.points("flux")
    tile = estimator.normal_ia(estimator.observe(flux)).tile(estimator.resampled(run.posterior, 1)[None])
    chance = estimator.selection.log_chance(tile, tile.priors).exp().flatten().numpy()
    assert chance[run.survey.calibrators] == pytest.approx(0.997, abs=0.002) and chance.min() < 0.8


def test_cobaya_gives_the_runs_h0_from_its_distances(runs):
    direct, grid = summary(runs[1])["globals"]["H0"], np.linspace(55, 90, 100)
    model = model_of(runs[2], omega_m=0.28, H0={"prior": {"min": 50, "max": 100}})
    weight = np.exp([model.loglike([value], return_derived=False) for value in grid])
    mean = np.average(grid, weights=weight)
    assert mean == pytest.approx(direct["mean"], abs=0.2 * direct["std"])
    assert np.average((grid - mean) ** 2, weights=weight) ** 0.5 == pytest.approx(direct["std"], rel=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["effects=[cosmology,ladder]", "priors.effects.ladder.distances=cephids"], "Give cepheids, trgb, or a table"),
        (["effects=[siblings]"], "finds no two SNe with one host"),
    ],
)
def test_a_ladder_that_cannot_stand_is_refused(tmp_path, options, words):
    assert words in side("train", *TINY, *options, f"hydra.run.dir={tmp_path}", ok=False).stderr
