"""Simulates normal Ia and contaminants on a survey's cadence, and trains the classifier once before the rounds."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from side.effects.contaminants import Contaminants, contaminants_of
from side.mocks.selected import Fluxes, fill_with_few_tries
from side.networks.classifier import (
    FILE,
    HOPELESS,
    ChiSquare,
    Classifier,
    ClassRatio,
    class_inputs,
    reference_population,
)
from side.networks.layers import whitening
from side.priors import Population
from side.progress import progress
from side.seeds import seeded
from side.simulator.sky import Values, normal_light
from side.simulator.transients import Transients
from side.summaries.summariser import Summariser
from side.training.loop import Learner, fit
from side.training.schedule import Schedule
from side.training.simulations import Batches

_CURVES = 10_000
"""Light curves of each class, at a budget of 1."""
_CURVES_AT_ONCE = 2**12
_TRIES = 64
"""Each light curve is drawn at most this often, until its survey keeps it."""
_HELD_OUT = 0.2
_TEMPERATURES = (0.6, 1.2)
"""The range of the factor that calibrates C."""
_BATCH, _EPOCHS, _RATE = 256, 14, 4e-3
_USUAL = 2.5
"""A normal Ia's excess of χ² lies within this many deviations of its survey's. A worse fit says nothing reliable."""


class Labelled(NamedTuple):
    """`ClassInputs` of some light curves, and whether each is a normal Ia.

    Attributes:
        offset: The log odds among these light curves, less C. It is not zero if the classes took unequal tries.
    """

    features: Tensor
    known: Tensor
    truth: Tensor
    offset: Tensor


class _Learner(Learner):
    tie = 0.002

    def losses(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        ratio = self.network(batch["features"], batch["known"]).clamp(min=HOPELESS / 5)  # a Ia whose fit failed
        return {"classes": binary_cross_entropy_with_logits(ratio + batch["offset"], batch["truth"])}


def measure_excess(summariser: Summariser) -> Tensor:
    """`Classifier.excess`, from the better-fitted half of each survey, which has hardly any contaminants."""
    flux = torch.tensor(summariser.simulator.survey.points("flux"), dtype=torch.float32)[None]
    of_points, of_epsilon, degrees = (
        part[0].double().numpy() for part in ChiSquare.of(summariser, summariser.remembered(flux))
    )
    log_excess = np.log((of_points + of_epsilon + 1e-9) / degrees) + 2 / (3 * degrees)  # whose median is then zero
    log_excess = np.nan_to_num(log_excess, nan=np.inf).clip(-9, 30)
    excess = torch.zeros(len(log_excess), 2)
    for sample in summariser.sky.samples:
        own, chance_variance = log_excess[sample.rows.numpy()], float(np.median(2 / degrees[sample.rows.numpy()]))
        kept = own
        for _ in range(5):  # clip the poor fits, by a deviation that is measured below the median
            low, level = np.quantile(kept, [0.16, 0.5])
            kept = own[own <= level + 3 * max(level - low, chance_variance**0.5)]
        if level > 3 * math.sqrt(math.pi / 2 * chance_variance / len(kept)):  # three errors of a median
            excess[sample.rows] = torch.tensor([level, math.sqrt(max((level - low) ** 2 - chance_variance, 0))]).float()
    return excess


def _simulate(
    summariser: Summariser, transients: Transients, excess: Tensor, surveys: int, normal: bool
) -> tuple[Labelled, Tensor, Tensor]:
    """Light curves of one class that the survey keeps, with its excess of noise.

    Returns:
        Those, each one's SN, and each SN's mean number of draws, from `fill_with_few_tries`.
    """
    sky, size = summariser.sky, len(summariser.counts)
    level, spread = excess.T
    scale = ((level + spread * torch.randn(surveys, size).clamp(-_USUAL, _USUAL)) / 2).exp()

    def draw_normal(draws: int, rows: Tensor, free: Mapping[str, Tensor]) -> Values:
        values = {k: prior.sample((draws, len(rows))).float() for k, prior in reference_population(summariser).items()}
        # Some of the excess is the model's, which the fit then takes for ε.
        more = scale[free["survey"], rows] ** (1.5 * torch.rand(draws, len(rows)))
        epsilon = torch.randn(draws, len(rows), summariser.coordinates.unit_normals.stop) * more[..., None]
        return {"delta_t": torch.tensor([[summariser.delta_t or 0.0]])} | values | {"epsilon": epsilon}

    fluxes = Fluxes.empty(surveys, sky)
    free = {name: value.expand(surveys) for name, value in sky.offsets.at.items()} | {"survey": torch.arange(surveys)}
    make, light = (draw_normal, normal_light) if normal else (transients.draw, transients)
    found, tries = fill_with_few_tries(fluxes, summariser, free, make, light, _TRIES)
    flux = fluxes.true.lerp(fluxes.measured, scale[:, sky.simulator.flux.owner])
    features, known = class_inputs(summariser, summariser(flux), excess)
    truth = torch.full((int(found.sum()),), float(normal))
    return Labelled(features[found], known[found], truth, 0 * truth), found.nonzero()[:, 1], tries


def _temperature(network: ClassRatio, curves: Labelled) -> float:
    """The factor on the log odds that makes them fit some held-out light curves best."""
    with torch.no_grad():
        ratio = network(curves.features, curves.known).clamp(min=HOPELESS / 5)
    factors = torch.linspace(*_TEMPERATURES, 61)
    losses = binary_cross_entropy_with_logits(
        factors[:, None] * ratio + curves.offset, curves.truth.expand(len(factors), -1), reduction="none"
    )
    return float(factors[losses.mean(1).argmin()])


def classifier_for(
    summariser: Summariser, population: Population, folder: Path, budget: float, seed: int
) -> Classifier | None:
    """The classifier in a run's folder, or else a new one. None if the model has no contaminants."""
    if (effect := contaminants_of(population)) is None:
        return None
    if (folder / FILE).exists():
        return Classifier.open(folder, summariser.simulator.survey)
    return train_classifier(summariser, effect, folder, budget, seed)


def train_classifier(
    summariser: Summariser, effect: Contaminants, folder: Path, budget: float, seed: int
) -> Classifier:
    """Train a classifier, and store it in a run's folder.

    It sees only objects that the survey keeps, which are those that it must tell apart. It still learns the ratio of
    the unselected classes, since the likelihood applies the selection.
    """
    transients, excess, size = Transients(effect, summariser.sky), measure_excess(summariser), len(summariser.counts)
    surveys = math.ceil(_CURVES * max(budget, 0.1) / size)
    counts = [
        len(part) for part in torch.arange(surveys).tensor_split(math.ceil(surveys / max(_CURVES_AT_ONCE // size, 1)))
    ]
    with seeded(seed, "classes"):
        work = [(count, normal) for count in counts for normal in (False, True)]
        parts = [_simulate(summariser, transients, excess, *each) for each in progress(work, "Simulating both classes")]
        for_others, for_normal = (torch.stack([part[2] for part in parts[start::2]]).mean(0) for start in (0, 1))
        offset = (for_normal / for_others).log()[torch.cat([part[1] for part in parts])]
        curves = Labelled(*map(torch.cat, zip(*(part[0] for part in parts), strict=True)))._replace(offset=offset)
        order = torch.randperm(len(curves.truth))
        order = order[curves.known[order] > HOPELESS]
        network = ClassRatio(curves.features.shape[1])
    network.centre, network.spread = whitening(curves.features[curves.truth > 0])
    held_out, taught = (
        Labelled(*(column[rows] for column in curves))
        for rows in order.tensor_split([math.ceil(_HELD_OUT * len(order))])
    )
    with torch.no_grad():
        network.head.layers[-1].bias -= taught.known[taught.truth > 0].median()  # type: ignore[operator]
    batches = (Batches(own, _BATCH, None, (seed, "classes")) for own in (taught, held_out))
    learner = _Learner(network, Schedule(learning_rate=_RATE), *batches)
    trainer, checkpoint = partial(pl.Trainer, accelerator="cpu", devices=1, max_epochs=_EPOCHS), folder / "classes.ckpt"
    fit(learner, trainer, checkpoint, "Training the ratio of the classes", lambda history: None)
    classifier = Classifier(network, excess, _temperature(network, held_out))
    classifier.save(folder, summariser.simulator.survey)
    checkpoint.unlink()
    return classifier
