"""Truncated ratio estimation: simulate, train, cut the prior, and train again.

Short scouting rounds find the box. One round with the whole budget then gives the result. Every finished round is
recorded in the run's folder, and running again continues after the last one.
"""

import logging
import math
import time
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from side.errors import SideError
from side.files import read_arrays, write_arrays, write_json
from side.inference.nested import with_network_error
from side.inference.posterior import Posterior
from side.legacy.correction import correct
from side.legacy.diagnosis import diagnose
from side.legacy.estimator import Estimator
from side.legacy.learner import Learner, Training
from side.legacy.networks.architecture import Architecture
from side.legacy.networks.compression import Compression
from side.legacy.networks.layout import Layout
from side.legacy.networks.network import Network
from side.legacy.offsets import estimator_of
from side.legacy.regression import fit_compression
from side.legacy.simulations import Batches, Simulations
from side.priors import Population
from side.seeds import seeded
from side.simulator import SurveySimulator
from side.training.diagnostics import Diagnostics
from side.training.loop import Row, best_weights, fit
from side.training.preflight import refuse_beyond, refuse_older
from side.training.records import Observer, Record, box_of, box_to_json, read_rounds
from side.training.store import Store
from side.training.truncation import Truncation, prior_mass

log = logging.getLogger(__name__)
_ROUGH = 0.7
"""A network whose log ratio had to be scaled by less than this is too rough to end the scouting."""


def _removes(weights: Container[str]) -> bool:
    """Whether a stored network removes offsets from the data. One that learned them must be rebuilt as it was."""
    return "tilt" in weights


def open_estimator(
    folder: Path, architecture: Architecture, simulator: SurveySimulator, population: Population
) -> Estimator:
    """The final round's network and prior."""
    compression, windows = Compression.open(folder / "compression.safetensors", simulator.survey)
    weights, facts = read_arrays(folder / "network.safetensors")
    population = population.truncated(box_of(facts), windows)
    network = architecture.build(Layout(simulator.survey, compression, population), remove_offsets=_removes(weights))
    try:
        network.load_state_dict({key: torch.from_numpy(array) for key, array in weights.items()})
    except RuntimeError:
        raise SideError(
            f"{folder}: network.safetensors does not fit the network in config.yaml. Undo any edits."
        ) from None
    return estimator_of(network.eval())


@dataclass(frozen=True)
class Rounds:
    """Everything that shapes the training."""

    simulator: SurveySimulator
    population: Population
    architecture: Architecture
    truncation: Truncation
    training: Training
    trainer: Callable[..., pl.Trainer]
    store: Store
    seed: int

    def check(self) -> None:
        """Raise at once what would otherwise stop the first round."""
        if not self.population.globals:
            raise SideError("The priors fix every global parameter, so there is no ratio to learn. Free at least one.")
        if len(self.simulator.effects) != len(self.population.effects):
            raise SideError("The simulator lacks the priors' effects. Make both with side.simulator.bind.")
        refuse_beyond("The older estimator", self.simulator, self.population)
        refuse_older(self.population)
        self.truncation.start(self.population)

    def run(self, folder: Path, observer: Observer | None = None) -> Estimator:
        self.check()
        population, compression = self._compress(folder / "compression.safetensors")
        records = read_rounds(folder)
        final = not self.truncation.automatic(population)
        first = {"box": box_to_json(population.box), "final": final, "share": 1.0 if final else self.training.scouting}

        def report(current: list[Record]) -> None:
            if observer is not None:
                observer.rounds(records + current)

        while plan := records[-1]["next"] if records else first:
            checkpoint = folder / f"round-{len(records) + 1}.ckpt"
            layout = Layout(self.simulator.survey, compression, population.truncated(box_of(plan)))
            records.append(self._round(len(records) + 1, plan, layout, checkpoint, report))
            write_json(folder / "rounds.json", {"rounds": records})
            report([])
            checkpoint.unlink()
        report([])
        return open_estimator(folder, self.architecture, self.simulator, self.population)

    def diagnose(self, estimator: Estimator, posterior: Posterior, records: list[Record]) -> Diagnostics:
        return diagnose(estimator, self.simulator, self.truncation, posterior, records, self.seed)

    def nested_models(self, estimator: Estimator, records: list[Record]) -> dict[str, dict[str, Any]]:
        return with_network_error([record["models"] for record in records])

    def _compress(self, path: Path) -> tuple[Population, Compression]:
        population = self.truncation.start(self.population)
        if not path.exists():
            log.info("Fitting each SN's linear embedding")
            compression, windows = fit_compression(
                self.simulator, population, self.seed, self.truncation.delta_t_sigmas
            )
            compression.save(path, windows)
        compression, windows = Compression.open(path, self.simulator.survey)
        if windows is not None:
            log.info("Δt is truncated for each SN, to a median window of %.1f d", (windows[1] - windows[0]).median())
        return population.truncated(windows=windows), compression

    def _round(
        self,
        number: int,
        plan: Record,
        layout: Layout,
        checkpoint: Path,
        report: Callable[..., None],
    ) -> Record:
        label, started, population = f"Round {number}", time.perf_counter(), layout.population
        box = ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in population.box.items())
        log.info("%s (%s): %s", label, "final" if plan["final"] else "scouting", box)
        with seeded(self.seed, "network", number):
            network = self.architecture.build(
                layout, plan["final"], not checkpoint.exists() or _removes(best_weights(checkpoint))
            )
            learner = self.learner(network, population, plan["share"], number)
        for batches, name in ((learner.batches, "simulating"), (learner.held_out, "simulating for validation")):
            batches.simulations.prepare(f"{label}, {name}")
        with seeded(self.seed, "whitening"):
            shard = learner.batches.simulations.shard(0)
            sample = learner.held_out.cut(shard, torch.arange(len(shard["unit"])), torch.arange(population.size), False)
            network.whiten(learner.cpu().observe(sample), sample)
        simulated = time.perf_counter()

        record = {**plan, "prior_mass": prior_mass(population), "surveys": len(learner.batches.simulations)}

        def progress(history: list[Row]) -> None:
            report([record | {"history": history}])

        history = fit(learner, self.trainer, checkpoint, f"{label}, training", progress)
        if network.additive and self.training.correction:
            with seeded(self.seed, "correction", number):
                surveys = self.training.correction // (1 if plan["final"] else 2)
                record["correction"] = correct(estimator_of(network), self.simulator, surveys, refine=plan["final"])
        posterior = estimator_of(network).posterior(layout.survey.points("flux"), local_draws=0, seed=self.seed)
        summary = posterior.summary()
        log.info(
            "%s, 68 %%: %s", label, ", ".join(f"{name} {v['q16']:.3f} to {v['q84']:.3f}" for name, v in summary.items())
        )

        models = estimator_of(network).nested_models(layout.survey.points("flux"), self.seed)
        if (following := self._following(number, record, population, posterior)) is None:
            weights = {key: tensor.numpy() for key, tensor in network.state_dict().items()}
            write_arrays(checkpoint.with_name("network.safetensors"), weights, box=plan["box"])
        seconds = {"simulating": simulated - started, "training": time.perf_counter() - simulated}
        return record | {
            "history": history,
            "globals": summary,
            "models": models,
            "seconds": seconds,
            "next": following,
        }

    def _following(self, number: int, record: Record, population: Population, posterior: Posterior) -> Record | None:
        """The plan of the next round, if one is needed and allowed."""
        truncation, left = self.truncation, self.truncation.max_rounds - number
        if not left or (record["final"] and truncation.settled(population, posterior, lenient=True)):
            return None
        # A box can also stop shrinking because the network is too rough to say more. Then the next one gets more.
        rough = record.get("correction", {}).get("temper", 1) < _ROUGH
        settled = truncation.settled(population, posterior)
        final = record["final"] or left == 1 or (settled and not (rough and record["share"] < 0.5))
        share = 1.0 if final else min(record["share"] * (2 if settled else 1), 1.0)
        return {"box": box_to_json(truncation.next_box(population, posterior)), "final": final, "share": share}

    def learner(self, network: Network, population: Population, share: float, number: int) -> Learner:
        """The network with its streams of batches, on this share of the budget."""
        training = self.training.for_size(population.size)
        share *= training.budget
        surveys = share * (training.surveys or training.light_curves / population.size)
        width = training.batch_supernovae if network.separable else population.size

        def batches(count: float, stream: str, steps: float | None) -> Batches:
            points, focus = network.embedding.needs_points, training.focus if network.separable else 0.0
            parts = (self.simulator, population, network.layout.compression)
            simulations = Simulations(
                *parts, math.ceil(count), (self.seed, stream, number), self.store, points, training.device, focus
            )
            labels = network.additive and training.soft_labels and not network.learns_direct
            return Batches(
                simulations, training.batch_surveys, width, math.ceil(steps) if steps else None, labels, network.offsets
            )

        steps = training.steps_per_epoch and training.steps_per_epoch * share
        held_out = batches(surveys * training.validation, "validation", None)
        held_out.steps = min(held_out.steps, math.ceil(steps / 8) if steps else held_out.steps)
        return Learner(network, training, batches(surveys, "training", steps), held_out)
