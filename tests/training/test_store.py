import logging
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import cadence, mock_model

from side.legacy.regression import fit_compression
from side.legacy.simulations import Simulations
from side.priors import Priors
from side.priors.distributions import FAMILIES
from side.simulator import Counts, Simulator
from side.summaries.summariser import Summariser
from side.training.proposal import Proposal
from side.training.simulations import training_set
from side.training.store import Store, fingerprint


def shard():
    return {"x": torch.arange(1000.0)}


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b[:-9] + b"\xff" * 9, lambda b: b"", lambda b: b"\x01" + b[1:]]
)
def test_a_damaged_shard_is_noticed_and_made_again(tmp_path, caplog, damage):
    store, key = Store(tmp_path), fingerprint(1)
    store.get(key, shard)
    store.get(key, pytest.fail)
    (path,) = tmp_path.glob("*.shard")
    path.write_bytes(damage(path.read_bytes()))
    with caplog.at_level(logging.WARNING):
        assert store.get(key, shard)["x"].equal(shard()["x"])
    assert "damaged" in caplog.text and (store.made, store.reused) == (2, 1)
    store.get(key, pytest.fail)


def test_the_limit_holds_and_other_files_are_safe(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    store = Store(tmp_path, limit_gb=10_000e-9)
    for index in range(5):
        store.get(fingerprint(index), shard)
    assert len(list(tmp_path.glob("*.shard"))) == 2 and store.size() <= 10_000
    store.trim(0)
    assert store.size() == 0 and (tmp_path / "notes.txt").read_text() == "mine"


def test_the_key_holds_everything_that_shapes_a_simulation():
    compression = fit_compression(*mock_model(3), 0)[0]

    def key(box=None, stream=(0,), focus=0.0, other=compression, **options):
        simulator, population = mock_model(3, **options)
        return Simulations(simulator, population.truncated(box), other, 128, stream, Store(), focus=focus).key

    model = Simulator().model
    keys = [
        key(),
        key(box={"tau": (0.1, 1)}),
        key(box={"tau": (0.1, 1.01)}),
        key(stream=(1,)),
        key(focus=0.5),
        key(other=fit_compression(*mock_model(3), 1)[0]),
        key(priors=Priors(delta_t=0, tau="HalfCauchy(2)")),
        key(priors=Priors(delta_t=0, tau="HalfNormal(1)")),
        key(priors=Priors(delta_t=0.5)),
        key(sigma_pec=150),
        key(error_floor=0.02),
        key(zero_points="paper"),
        key(simulator=Simulator(nodes=8)),
        key(simulator=Simulator(hubble=70)),
        key(simulator=Simulator(instrument=Counts())),
        key(simulator=Simulator(replace(model, w1=2 * model.w1))),
    ]
    assert len(set(keys)) == len(keys) and key() == keys[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_of_prior_has_a_steady_key(family):
    arguments = "1" if family in ("Exponential", "HalfCauchy", "HalfNormal") else "0.5, 1"
    used, fresh = (
        Priors(tau=f"{family}({arguments})", bounds={"tau": [0.1, 2]}).bind(cadence(2), 42) for _ in range(2)
    )
    used.to_unit(used.sample(4))
    assert fingerprint(used) == fingerprint(fresh) != fingerprint(fresh.truncated({"tau": (0.6, 0.9)}))


SOURCE = """
from side.effects import Effect

SCALE = {scale}

def helper(x):
    return x * SCALE + {added}

class Mine(Effect):
    def __init__(self):
        super().__init__()
        self._hidden = {hidden}

    def population(self, given, index):
        return {{"tau": helper(given["tau"]) {operator} self._hidden}}
"""


def test_the_key_holds_a_users_private_attributes_and_code():
    def key(scale=1, added=0, hidden=2, operator="*"):
        module = {"__name__": "mine"}
        exec(SOURCE.format(scale=scale, added=added, hidden=hidden, operator=operator), module)
        return fingerprint(Priors(effects={"mine": module["Mine"]()}).bind(cadence(2), 42))

    keys = [key(), key(scale=2), key(added=1), key(hidden=3), key(operator="+")]
    assert len(set(keys)) == len(keys) and key() == keys[0]


def test_the_default_estimators_simulations_are_reused_only_when_they_are_the_same(tmp_path):
    store = Store(tmp_path)

    def is_new(box=None, own=None, **options):
        simulator, population = mock_model(2, **options)
        before, proposal = store.made, Proposal(population.truncated(box), own)
        training_set(Summariser(simulator, population), proposal, 2, (0,), store, "")
        return store.made > before

    assert is_new() and not is_new()
    assert is_new(box={"tau": (0.1, 1)}) and is_new(own={"A_V": torch.ones(2, 2)}) and is_new(error_floor=0.02)
    assert is_new(simulator=Simulator(instrument=Counts())) and is_new(priors=Priors())


@pytest.mark.parametrize(
    "make",
    [
        lambda last: pd.DataFrame({"snid": [f"sn{n}" for n in range(500)], "mass": [*range(250), last, *range(249)]}),
        lambda last: pd.Series({"a": 1.0, "b": last}),
        lambda last: pd.Categorical(["a", str(last)]),
        lambda last: np.array([{"a": last}, "b"], dtype=object),
    ],
)
def test_the_key_follows_the_content_of_any_object(make):
    assert fingerprint(make(1.0)) == fingerprint(make(1.0)) != fingerprint(make(2.0))
    assert fingerprint(make(1.0), threading.Lock(), (n for n in range(3))) != fingerprint(make(1.0))
