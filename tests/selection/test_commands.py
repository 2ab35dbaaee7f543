"""Selection and contaminants through the real commands."""

import json

import numpy as np
import pytest
from helpers import ROOT, TINY, side, summary

from benchmarks import tutorial
from side import load_run
from side.files import read_csv

pytestmark = pytest.mark.slow

QUICK = [*TINY[1:], "training.budget=0.2", "training.surveys=80", "truncation.max_rounds=1"]
LIMIT = "survey.selection={band:B,limit:19,width:0.2}"


@pytest.fixture(scope="module")
def lesson(tmp_path_factory):
    """The folder in which the tutorial's commands ran, at a small size."""
    folder = tmp_path_factory.mktemp("tutorial")
    smaller = {
        "simulate": ["survey.size=60", "figures=false"],
        "inspect": ["plot=1"],
        "train": QUICK,
        "validate": ["simulations=10"],
    }
    for name, *arguments in tutorial.commands():
        side(name, *arguments, *smaller.get(name, []), cwd=folder)
    return folder


def test_the_tutorial(lesson):
    kept, ignored = (summary(lesson / name) for name in ("with_selection", "without_selection"))
    assert (kept["survey"]["selection"], ignored["survey"]["selection"]) == (["Logistic"], [])
    # So few SNe say little of Ωm itself. But ignoring the limit must raise it, since distant SNe then look too near.
    assert (
        ignored["globals"]["omega_m"]["mean"]
        > kept["globals"]["omega_m"]["mean"] + 0.3 * kept["globals"]["omega_m"]["std"]
    )
    assert kept["globals"]["tau"]["median"] > 1.15 * ignored["globals"]["tau"]["median"]
    assert all((lesson / path).exists() for path in tutorial.PICTURES.values())
    run = load_run(lesson / "with_selection")
    assert run.infer(run.survey, local_draws=0).summary()["tau"] == pytest.approx(kept["globals"]["tau"], rel=0.03)


@pytest.mark.long
def test_two_impure_surveys_with_their_own_rules_and_a_cosmology(tmp_path):
    effects = [
        "effects=[contaminants,cosmology]",
        "priors.effects.contaminants.templates=[]",
        "priors.effects.cosmology.w=-1",
    ]
    for seed, (name, rule) in enumerate({"a": LIMIT, "b": "survey.selection={snr:20,points:3}"}.items()):
        options = [
            "survey.size=25",
            "survey.bands=[B_CSP,V_CSP,H_RC]",
            f"survey.cadence_seed={seed}",
            f"mock.seed={seed}",
            "mock.truth.contamination=0.2",
        ]
        side("simulate", *options, rule, *effects, "figures=false", f"hydra.run.dir={name}", cwd=tmp_path)
    (tmp_path / "b.dat").write_text("OPT_EXTRAP: 1\nVARNAMES: V SPECEFF\nSPECEFF: 22 1\nSPECEFF: 24 0\n")
    first = '{path:a,selection:{band:B,limit:"Normal(19,0.2)",width:0.2}}'
    samples = f"survey.samples={{a:{first},b:{{path:b,selection:[{{snr:20,points:3}},{{efficiency:b.dat}}]}}}}"
    model = [
        "survey=joint",
        samples,
        "survey.sigma_pec=0",
        "priors.delta_t=0",
        effects[0][:-1] + ",survey_scatter]",
        *effects[1:],
    ]
    side("train", *model, *QUICK, "hydra.run.dir=run", cwd=tmp_path)
    (tmp_path / "b.dat").unlink()

    normal = np.array([row["is_ia"] == "1" for name in "ab" for row in read_csv(tmp_path / name / "truth.csv")])
    rows = read_csv(tmp_path / "run" / "supernovae.csv")
    assert (~normal).sum() > 3 and sum(
        (float(row["p_ia"]) > 0.5) != own for row, own in zip(rows, normal, strict=True)
    ) <= 1
    found = summary(tmp_path / "run")["globals"]
    assert {"a_limit", "contamination", "omega_m", "sigma_0_b"} <= set(found) and found["sigma_0_a"]["median"] < 0.16
    assert "Doubtful objects" in (tmp_path / "run" / "report.html").read_text()

    side("validate", "run=run", "simulations=10", "near=0", "calibration=0", cwd=tmp_path)
    assert json.loads((tmp_path / "run" / "validation.json").read_text())["classes"]["wrong"] < 0.04
    side("refit", "run=run", "survey.redshift=[0,0.07]", "hydra.run.dir=fewer", cwd=tmp_path)
    before = {row["snid"]: float(row["p_ia"]) for row in rows}
    after = {row["snid"]: float(row["p_ia"]) for row in read_csv(tmp_path / "fewer" / "supernovae.csv")}
    assert len(after) < 50 and after == pytest.approx({snid: before[snid] for snid in after}, abs=0.2)
    side("refit", "run=run", "effects=[stretch]", "survey.selection=off", "hydra.run.dir=pure", cwd=tmp_path)
    assert any("effects=[contaminants]" in warning for warning in summary(tmp_path / "pure")["warnings"])


@pytest.mark.long
def test_a_refit_adds_contaminants_and_a_users_rule(lesson):
    """The rule keeps every SN and the mock is pure, so nothing may move."""
    (lesson / "mine.py").write_text(
        "from side.selection import Rule\n\n\nclass Early(Rule):\n    def measure(self, curves):\n"
        "        points = curves.points('r', 'i')\n"
        "        return ((points.measured > -5 * points.error) & (points.phase < 5)).any(-1)\n"
    )
    effects = [
        "effects=[contaminants,cosmology]",
        "priors.effects.contaminants.templates=[]",
        "priors.effects.cosmology.w=-1",
    ]
    side(
        "refit",
        "run=with_selection",
        *effects,
        "survey.selection={_target_:mine.Early}",
        "hydra.run.dir=own",
        cwd=lesson,
    )
    found = summary(lesson / "own")
    assert found["survey"]["selection"] == ["Early"]
    for name, own in summary(lesson / "without_selection")["globals"].items():
        assert abs(found["globals"][name]["median"] - own["median"]) < 0.1 * own["std"], name


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["mcmc", LIMIT], "cannot model survey.selection"),
        (["train", "network=additive", "effects=[sed]"], "cannot model effects=[sed]"),
        (["train", "network=additive", LIMIT], "cannot model survey.selection"),
        (["mcmc", "effects=[contaminants]", "priors.effects.contaminants.templates=[]"], "cannot model contaminants"),
        (["train", "survey.selection={band:r_LSST,limit:19,width:0.2}"], "has no band r_LSST"),
        (["train", "effects=[contaminants]", "priors.effects.contaminants.templates=[1998bx]"], "1998bw"),
    ],
)
def test_what_cannot_be_modelled_is_refused_and_leaves_nothing(tmp_path, command, message):
    assert message in side(*command, "survey.size=6", cwd=tmp_path, ok=False).stderr
    assert not list(tmp_path.iterdir())


def test_other_data_get_grids_of_their_own():
    run = load_run(ROOT / "tests" / "stored" / "format-1-ratio-selection")
    brighter = run.survey.points("flux") * 10**0.1
    spread = [
        run.centred_on(flux).estimator.selection.centre["sigma_0"][0] for flux in (run.survey.points("flux"), brighter)
    ]
    assert spread[0] < 0.1 and spread[1] == pytest.approx(0.25, abs=0.1)
