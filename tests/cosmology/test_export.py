"""side.distances and blinding, from the command line to Cobaya."""

import json

import numpy as np
import pytest
import yaml
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table
from background import model_of
from cobaya.input import update_info
from cobaya.log import LoggedError
from helpers import ROOT, TINY, side, summary

from side import SideError
from side.cosmology import cobaya
from side.cosmology.distances import Distances
from side.effects.distance_nodes import DistanceNodes, spaced_nodes
from side.files import read_csv
from side.simulator.blinding import check_phrase, hidden_shift

MODEL = [
    *(key for key in TINY if not key.startswith("logger")),
    "survey=lsst",
    "survey.size=60",
    "training.surveys=16",
    "effects=[cosmology]",
    "priors.effects.cosmology.w=-1",
]
PHRASE = "a phrase"  # its offset is 0.05 mag at z = 0.5


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A blind run, its distances, and a refit that lifts the blinding."""
    blind, nodes, lifted = (tmp_path_factory.mktemp(name) for name in ("blind", "nodes", "lifted"))
    printed = side("train", *MODEL, f"blind={PHRASE}", "logger=offline", f"hydra.run.dir={blind}").stdout
    side("distances", f"run={blind}", f"hydra.run.dir={nodes}")
    side("refit", f"run={blind}", "blind=false", f"hydra.run.dir={lifted}")
    return blind, nodes, lifted, printed


def posterior_on_a_grid(model):
    grid = np.linspace(0.011, 0.989, 200)
    weight = np.exp([model.loglike([value], return_derived=False) for value in grid])
    mean = np.average(grid, weights=weight)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weight))


@pytest.mark.slow
def test_cobaya_gives_the_runs_own_result(runs):
    direct, (mean, width) = summary(runs[0])["globals"]["omega_m"], posterior_on_a_grid(model_of(runs[1]))
    assert mean == pytest.approx(direct["mean"], abs=0.2 * direct["std"])
    assert width == pytest.approx(direct["std"], rel=0.1)


@pytest.mark.slow
def test_every_format_holds_the_same_likelihood(runs):
    folder = runs[1]
    table, flat = Table.read(folder / "distances.txt", format="ascii.basic"), np.loadtxt(folder / "distances.cov")
    covariance = flat[1:].reshape(int(flat[0]), -1)
    assert np.array_equal(table["zHD"], table["zHEL"]) and np.ptp(table["mb"] - table["m_b_corr"]) < 1e-5
    with fits.open(folder / "distances.fits") as file:
        image = file[0].data
        assert image[0, 1:] == pytest.approx(table["zcmb"]) and image[1:, 0] == pytest.approx(table["mb"])
        assert image[1:, 1:] @ covariance == pytest.approx(np.eye(len(table)), abs=1e-6) and file[0].header["BLIND"]
        assert file["STATISTICS"].data + file["DUST"].data == pytest.approx(covariance)
    parts = [np.loadtxt(folder / f"distances_{name}.cov")[1:] for name in ("statistics", "dust")]
    assert sum(parts) == pytest.approx(flat[1:])
    assert "Distances at the nodes" in (folder / "report.html").read_text()


@pytest.mark.slow
def test_every_product_of_a_blind_run_says_so_and_none_that_travels_holds_the_phrase(runs, tmp_path):
    blind, nodes, lifted, _ = runs
    assert (
        "BLIND" in (nodes / "distances.txt").read_text() and json.loads((nodes / "distances.json").read_text())["blind"]
    )
    assert "blind" in read_csv(blind / "supernovae.csv")[0] and "blind" not in read_csv(lifted / "supernovae.csv")[0]
    assert list((blind / "wandb").glob("*/*.wandb"))
    for path in (blind / "report.html", nodes / "report.html", *(blind / "wandb").glob("*/*.wandb")):
        assert PHRASE.encode() not in path.read_bytes(), path
    printed = side("compare", f"run={blind}", f"reference={lifted}", f"hydra.run.dir={tmp_path}")
    assert "not blinded alike" in printed.stdout + printed.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "option", "words"),
    [
        ("refit", "blind=off", "Give blind=false"),
        ("refit", "blind=None", "Give blind=false"),
        ("refit", "survey.samples=[]", "cannot change in a refit"),
        (
            "distances",
            f"nodes=[{','.join(f'{z:.3f}' for z in np.linspace(0.03, 0.56, 70))}]",
            "cannot measure 70 nodes",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_the_work(runs, tmp_path, command, option, words):
    assert words in side(command, f"run={runs[0]}", option, f"hydra.run.dir={tmp_path}", ok=False).stderr


@pytest.mark.slow
def test_a_refit_names_another_phrase_and_the_options_that_do_nothing(runs, tmp_path):
    options = ["blind=another", "priors.effects.cosmology.w0=-1", "priors.effects.cosmology.w=-0.5"]
    side("refit", f"run={runs[0]}", *options, f"hydra.run.dir={tmp_path}")
    said = " ".join(summary(tmp_path)["warnings"])
    assert "The phrase differs" in said and "do nothing: priors.effects.cosmology.w (w0 takes its place)." in said


def test_nodes_beyond_the_supernovae_and_supernovae_beyond_the_nodes_are_named():
    z = np.linspace(0.031, 0.565, 40)
    assert "at z = 1.5 are extrapolated" in DistanceNodes([0.03, 1.5]).range_warnings(z)[0]
    assert "36 SNe lie beyond the nodes" in DistanceNodes([0.02, 0.05]).range_warnings(z)[0]
    assert not DistanceNodes(spaced_nodes(z).tolist()).range_warnings(z)


def test_cobaya_refuses_an_absolute_magnitude(tmp_path):
    Distances(np.array([0.1, 0.2]), np.array([38.0, 40.0]), {"statistics": np.eye(2)}).save(tmp_path)
    with pytest.raises(LoggedError, match="no absolute scale"):
        cobaya.Distances({"dataset_file": str(tmp_path), "use_abs_mag": True})


@pytest.mark.slow
def test_blinding_moves_every_distance_until_it_is_lifted(runs):
    blind, _, lifted, printed = runs
    assert "BLIND" in printed and "BLIND" in (blind / "report.html").read_text() and not summary(lifted)["blind"]
    hidden, true = (
        np.array([float(row["mu_mean"]) for row in read_csv(f / "supernovae.csv")]) for f in (blind, lifted)
    )
    from side import load_run

    shift = hidden_shift(PHRASE, load_run(blind).survey.each("z_c"))
    assert np.ptp(shift) > 0.03 and np.polyfit(shift, hidden - true, 1)[0] == pytest.approx(1, abs=0.15)
    first, second = (summary(folder)["globals"]["omega_m"] for folder in (blind, lifted))
    assert (
        np.sign(second["mean"] - first["mean"]) == np.sign(shift.sum()) and abs(second["mean"] - first["mean"]) > 0.02
    )
    assert sum(summary(blind)["budget"]["omega_m"].values()) == pytest.approx(1)


def test_each_phrase_has_its_own_offset_and_true_is_none():
    z = np.array([1e-4, 0.5])
    shifts = np.array([hidden_shift(f"phrase {number}", z) for number in range(200)])
    assert np.abs(shifts[:, 0]).max() < 1e-3 and 0.03 < shifts[:, 1].std() < 0.08 and abs(shifts[:, 1].mean()) < 0.015
    with pytest.raises(SideError, match="blind=our-first-paper"):
        check_phrase(True)


def test_the_prior_is_divided_out():
    random = np.random.default_rng(0)
    factor, data = 0.15 * random.normal(size=(4, 4)), random.normal(size=4)
    likelihood = factor @ factor.T + 0.01 * np.eye(4)
    posterior = np.linalg.inv(np.linalg.inv(likelihood) + np.eye(4))
    mean = posterior @ np.linalg.solve(likelihood, data)
    found = Distances.of(np.arange(4.0), np.zeros(4), mean, {"a": posterior / 4, "b": 3 * posterior / 4})
    assert found.modulus == pytest.approx(data) and found.parts["b"] == pytest.approx(0.75 * likelihood)
    assert found.chi_square(data + 3) == pytest.approx(0, abs=1e-6)


def test_nodes_span_a_survey_with_enough_supernovae_between_them():
    random = np.random.default_rng(0)
    for z in (random.uniform(0.01, 0.08, 90), random.exponential(0.3, 900) + 0.002, random.uniform(0.1, 1, 5)):
        nodes = spaced_nodes(z)
        assert nodes[0] == pytest.approx(max(z.min(), 0.011), abs=1e-4) and nodes[-1] == pytest.approx(
            z.max(), abs=1e-4
        )
        assert len(z) < 24 or (len(nodes) > 3 and np.histogram(z, nodes)[0].min() >= 10)
    with pytest.raises(SideError, match="rising redshifts"):
        DistanceNodes([0.3, 0.1])


def test_union3_through_sides_files_gives_its_own_result(data, tmp_path):
    image = fits.getdata(next((data / "union3").glob("*.fits")))
    z, modulus = image[0, 1:], image[1:, 0]
    distances = Distances(z, modulus, {"statistics": np.linalg.inv(image[1:, 1:])})
    distances.save(tmp_path)
    assert fits.getdata(tmp_path / "distances.fits") == pytest.approx(image, rel=1e-6, abs=1e-6)
    model = model_of(tmp_path / "distances.dataset")
    assert posterior_on_a_grid(model) == pytest.approx((0.358, 0.027), abs=1e-3)
    expected = distances.chi_square(FlatLambdaCDM(70, 0.3).distmod(z).value)
    assert -2 * model.loglike([0.3], return_derived=False) == pytest.approx(expected, abs=0.01)
    assert json.loads((tmp_path / "distances.json").read_text())["format"] == 1


def test_the_example_with_the_cmb_names_what_cobaya_has():
    info = update_info(yaml.safe_load((ROOT / "examples" / "cobaya_cmb.yaml").read_text()))
    assert len(info["likelihood"]) == 5 and "A_planck" in info["params"]
