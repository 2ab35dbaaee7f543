import numpy as np
import pytest
import torch
from helpers import cadence, mock_model

from side.checks.bounds import edge_warnings
from side.errors import SideError
from side.inference.posterior import Posterior
from side.legacy.diagnosis import training_warnings
from side.legacy.regression import fit_compression
from side.legacy.simulations import Batches, Simulations
from side.priors import Priors
from side.training.store import Store
from side.training.truncation import Truncation


def population(**box):
    return Priors(sigma_0=0.1, R_V=3).bind(cadence(2), 42).truncated(box)


def posterior(mean, deviation, within, **local):
    draws = np.random.default_rng(0).normal(mean, deviation, 400_000)
    draws = draws[(draws > within.limits("tau")[0]) & (draws < within.limits("tau")[1])]
    return Posterior({"tau": draws}, np.full(len(draws), 1 / len(draws)), ["a", "b"], local)


def test_the_box_is_the_central_range_and_a_margin():
    wide = population(tau=(0.1, 1.0))
    found = posterior(0.5, 0.03, wide)
    low, high = Truncation(threshold=0.0027, margin=0.25).next_box(wide, found)["tau"]
    assert (low, high) == pytest.approx((0.5 - 4.5 * 0.03, 0.5 + 4.5 * 0.03), abs=0.011)
    assert not Truncation().settled(wide, found) and Truncation().settled(population(tau=(0.33, 0.68)), found)


def test_a_posterior_on_an_edge_is_reported_and_the_edge_moves_out():
    cut = population(tau=(0.2, 0.52))
    found = posterior(0.5, 0.03, cut)
    (warning,) = edge_warnings(cut, found)
    assert "tau presses on the upper edge" in warning
    assert Truncation().next_box(cut, found)["tau"][1] > 0.65 and not Truncation().settled(cut, found)
    assert Truncation(bounds={"tau": [0.2, 0.52]}).next_box(cut, found)["tau"] == (0.2, 0.52)


@pytest.mark.parametrize(
    ("top", "record", "warned"),
    [
        (9, {"correction": {"temper": 0.95}}, []),
        (9, {}, ["The box"]),
        (9, {"correction": {"temper": 0.5}}, ["The box", "The network"]),
        (0.52, {"correction": {"temper": 0.95}}, ["The box"]),
    ],
)
def test_a_wide_last_box_is_reported_unless_the_network_passed_its_check(top, record, warned):
    box = population(tau=(0, top))
    found = training_warnings([{}, record], Truncation(max_rounds=2, converged=1), box, posterior(0.5, 0.01, box))
    assert [" ".join(text.split()[:2]) for text in found] == warned


def test_the_priors_own_end_is_no_edge():
    box = population(tau=(0, 1.0))
    assert edge_warnings(box, posterior(0, 0.1, box)) == []


def test_a_delta_t_at_its_bound_is_named():
    random, box = np.random.default_rng(0), population()
    delta_t = np.column_stack([random.normal(size=500), -7.5 + random.exponential(0.1, 500)])
    (warning,) = edge_warnings(box, posterior(0.5, 0.03, box, delta_t=delta_t))
    assert "at its bound for b." in warning


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"tau": [0.5, 0.2]}, r"truncation.bounds.tau=\[0.5, 0.2\] is empty"),
        ({"tau": [-2, -1]}, "is empty: the prior lies in"),
        ({"tau": 3}, "must be two numbers"),
        ({"A_V": [0, 1]}, "would change the likelihood"),
        ({"sigma_0": [0, 1]}, "no free parameter sigma_0"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(SideError, match=message):
        Truncation(bounds=bounds).start(population())


@pytest.fixture(scope="module")
def model():
    simulator, whole = mock_model(4, truth={"tau": 3.0, "sigma_0": 0.1, "mu_R": 3, "sigma_R": 0.5})
    return (
        simulator,
        whole.truncated({"tau": (0.15, 0.6), "sigma_0": (0.05, 0.2)}),
        fit_compression(simulator, whole, 0)[0],
    )


def test_focusing_leaves_the_posterior_of_each_light_curve_unchanged(model):
    shards = [Simulations(*model, 128, (0,), Store(limit_gb=0), focus=focus).draw(40_960) for focus in (0, 0.5)]
    column = model[2].names.index("A_V")
    s = int(model[2].centre[:, column].argmax())
    centre, found = model[2].centre[s, column], []
    for shard in shards:
        near = (shard["summary"][:, s, column] - centre).abs() < 0.05
        weight = shard.get("weight", torch.ones(40_960, 4, 1))[near, s, 0]
        error = shard["locals"][near, s, column] - shard["summary"][near, s, column]
        found.append([int(near.sum()), *(float(weight @ x / weight.sum()) for x in (shard["unit"][near, 0], error))])
    assert found[1][0] > 2 * found[0][0]
    assert found[1][1] == pytest.approx(found[0][1], abs=4 * 0.3 / np.sqrt(found[0][0]))
    assert found[1][2] == pytest.approx(found[0][2], abs=4 * 0.08 / np.sqrt(found[0][0]))


def test_processes_get_different_batches_and_soft_labels_favour_the_truth(model):
    batches = Batches(Simulations(*model, 512, (0,), Store(limit_gb=0)), 64, 4, 4, labels=True)
    seen = []
    for batches.rank in (0, 1):
        batches.ranks = 2
        seen += list(batches)
    assert len(torch.cat([batch["unit"] for batch in seen]).unique(dim=0)) == 512
    labels = torch.stack([batch["labels"] for batch in seen])
    # A label that is the posterior over candidates gives the true one, on average, its own mean square.
    own, square = labels.diagonal(dim1=1, dim2=3).mean(), labels.square().sum(-1).mean()
    assert float(own) == pytest.approx(float(square), rel=0.1) and own > 1.3 / 64
