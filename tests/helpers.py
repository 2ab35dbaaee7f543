"""What several test files share."""

import json
import re
import struct
import subprocess
import sys
from functools import partial
from pathlib import Path

import forked
import numpy as np
import pytorch_lightning as pl
import torch
from hydra import compose, initialize_config_dir

from side.commands.launch import CONF
from side.inference.integrated import Integrated
from side.inference.tiles import Tile
from side.legacy.learner import Training
from side.legacy.losses import Contrastive
from side.legacy.rounds import Rounds
from side.mocks.mock import Mock
from side.networks import (
    MLP,
    Additive,
    Architecture,
    InnerProductRatio,
    LocalArchitecture,
    LocalMixture,
    RegressionEmbedding,
)
from side.priors import Priors
from side.runs.building import plain
from side.simulator import Simulator, bind
from side.summaries.summariser import Summariser
from side.survey import Generated
from side.training import rounds
from side.training.schedule import Schedule
from side.training.store import Store
from side.training.truncation import Truncation

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT / "tests" / "reference"
M20_RANGE = (3000.0, 18500.0)
VISITS = {"B_CSP": [22.5, 7], "V_CSP": [22.2, 7], "i_CSP": [21.9, 7], "H_RC": [19.6, 12]}
TINY = [
    "survey.size=6",
    "training.budget=1",
    "training.surveys=128",
    "training.steps_per_epoch=20",
    "training.batch_surveys=4",
    "training.scouting=0.5",
    "training.least_gain=0",
    "training.mean_score=0.1",
    "trainer.max_epochs=3",
    "truncation.max_rounds=2",
    "score_surveys=2",
    "logger=disabled",
]
OLDER = [
    *(key for key in TINY if "least_gain" not in key and "mean_score" not in key),
    "training.surveys=1024",
    "training.batch_surveys=64",
    "training.correction=256",
]
"""A key of the older estimator selects it."""


def side(command, *arguments, ok=True, **options):
    """Run a real command. A failure must be a message, never a traceback."""
    module, words = f"side.{command}", [*map(str, arguments)]
    if options.keys() - {"cwd"} or re.search("launcher|ddp", " ".join(words)):  # those start processes of their own
        result = subprocess.run(
            [sys.executable, "-m", module, *words], capture_output=True, text=True, timeout=600, **options
        )
    else:
        result = forked.run(module, words, 600, **options)
    assert (result.returncode == 0) == ok, result.stdout + result.stderr
    assert "Traceback" not in result.stderr, result.stderr
    return result


def config_of(*overrides, name="train"):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(compose(name, list(overrides)))


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def cadence(size=6, **options):
    options = {"z_range": (0.01, 0.08), "visits": VISITS, "peaks": "given", "sigma_pec": 0} | options
    return Generated(size=size, **options).load(M20_RANGE)


def mock_model(size=6, priors=None, simulator=None, seed=0, truth=None, **options):
    """A simulator that holds mock photometry, and its population."""
    model = bind(simulator or Simulator(), priors or Priors(delta_t=0), cadence(size, **options))
    Mock(seed=seed, **({"truth": truth} if truth else {})).observe(*model)
    return model


def train(folder, simulator, population, bounds=None, epochs=6, seed=0, **training):
    """The older estimator with a small network."""
    head, local = partial(MLP, width=48, depth=2, outputs=16, skip=True), partial(LocalMixture, width=48, depth=2)
    network = Architecture(RegressionEmbedding, head, Additive, InnerProductRatio, local, Contrastive())
    settings = Training(**{"light_curves": 300_000, "steps_per_epoch": 200, "scouting": 0.25} | training)
    trainer = partial(pl.Trainer, max_epochs=epochs, accelerator="cpu")
    truncation = Truncation(bounds=bounds or {})
    return Rounds(simulator, population, network, truncation, settings, trainer, Store(limit_gb=0), seed).run(folder)


def train_ratio(folder, simulator, population, epochs=6, seed=0, bounds=None, **training):
    """The default estimator with a small network."""
    network = LocalArchitecture(partial(MLP, width=48, depth=2, outputs=24, skip=True))
    settings = Schedule(**{"light_curves": 6000, "batch_surveys": 8, "learning_rate": 2e-3} | training)
    trainer, truncation = partial(pl.Trainer, max_epochs=epochs, accelerator="cpu"), Truncation(bounds=bounds or {})
    parts = (network, truncation, settings, trainer, Store(limit_gb=0), seed)
    return rounds.Rounds(simulator, population, *parts).run(folder)


def plain_normal(simulator, population, box=None):
    return Integrated(Summariser(simulator, population), population, box=box or {})


def tile_at(selection, values):
    """All of a selection's SNe, at one value of each global."""
    population = selection.population
    free = population.columns(torch.tensor([values[name] for name in population.globals]).view(1, 1, 1, -1))
    return Tile(population, free, torch.zeros(1, 1, 0), slice(None), slice(None))


def log_chance(selection, values):
    """ln of the probability that each SN is kept."""
    tile = tile_at(selection, values)
    return selection.log_chance(tile, tile.priors)[0, 0].numpy()


def wandb_records(path):
    """The protocol buffers in an offline .wandb file, which is a LevelDB log after a 7-byte header."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, at, pending, records = Path(path).read_bytes(), 7, b"", []
    while at + 7 <= len(content):
        if (left := 32768 - at % 32768) < 7:
            at += left
            continue
        _, length, kind = struct.unpack_from("<IHB", content, at)
        pending += content[at + 7 : (at := at + 7 + length)]
        if kind in (1, 4):  # a whole record, or the last part of one
            records.append(Record.FromString(pending))
            pending = b""
    return records


DAYS, WAVELENGTHS = np.arange(-30.0, 91, 2), np.arange(1000.0, 25001, 100)
SPECTRA = np.exp(-(((DAYS[:, None] - 10) / 25) ** 2)) * WAVELENGTHS**-5 / np.expm1(1.44e8 / 7000 / WAVELENGTHS)
"""A black body that peaks on day 10."""
