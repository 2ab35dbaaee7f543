"""network.safetensors of the default estimator: its weights, and what it was trained for."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from side.effects.contaminants import contaminants_of
from side.errors import SideError
from side.files import read_arrays, write_arrays
from side.inference.integrated import Integrated
from side.inference.redshifts.estimator import integrated
from side.inference.selection.term import Selection
from side.networks.classifier import Classifier
from side.networks.ratio import LocalArchitecture, LocalRatio
from side.priors import Population
from side.priors.population import Box
from side.simulator import SurveySimulator
from side.summaries.summariser import Summariser, Timing
from side.training.records import box_of, box_to_json
from side.training.truncation import Truncation


def save_ratio(
    folder: Path,
    network: LocalRatio,
    box: Any,
    held: Mapping[str, float],
    bounds: Box,
    selection: Selection | None,
    mean_score: Mapping[str, float],
    timing: Timing,
    centre: Mapping[str, float],
) -> None:
    """Store a final round's network.

    Args:
        box: As in rounds.json.
        held: Where the globals that act on fluxes were linearised.
        bounds: The user's own, which also cut the posterior.
        mean_score: As in `Integrated`. A file without one is of an estimator that takes none out.
        timing: How the network's fits treated Δt. A file without it follows its run's own prior.
        centre: As in `Integrated`. A file may lack it.
    """
    weights = {key: tensor.numpy() for key, tensor in network.state_dict().items()}
    more: dict[str, Any] = (
        {"selection": {key: getattr(selection, key) for key in ("centre", "seed", "settled", "thresholds")}}
        if selection
        else {}
    )
    more |= {"mean_score": dict(mean_score), "bounds": box_to_json(bounds), "timing": timing, "centre": dict(centre)}
    write_arrays(folder / "network.safetensors", weights, box=box, held=held, **more)


def save_refit(folder: Path, estimator: Integrated, trained: Path) -> None:
    """Store a refit's estimator, so that its folder opens without that of the run that it came from."""
    assert estimator.network is not None
    summariser, bounds = (
        estimator.summariser,
        box_of({"box": read_arrays(trained / "network.safetensors")[1]["bounds"]}),
    )
    held = {name: float(summariser.offsets.at[name]) for name in estimator.population.held_globals}
    parts = (estimator.selection, estimator.mean_score, summariser.timing, estimator.centre)
    save_ratio(folder, estimator.network, {}, held, bounds, *parts)
    if estimator.classifier is not None:
        estimator.classifier.save(folder, summariser.simulator.survey)


def open_ratio(
    folder: Path,
    architecture: LocalArchitecture,
    simulator: SurveySimulator,
    population: Population,
    trained: Timing | None = None,
) -> Integrated:
    """The stored network, under any priors.

    Args:
        trained: The timing that it was trained with, if the priors are others. The selection, the classes and the mean
            score are then left to the caller.
    """
    path = folder / "network.safetensors"
    weights, facts = read_arrays(path)
    bounds = {name: ends for name, ends in box_of({"box": facts["bounds"]}).items() if name in population.whole}
    timing = trained or (Timing(*facts["timing"]) if "timing" in facts else None)
    summariser = Summariser(simulator, population, timing, facts["held"])
    network = architecture.build(summariser)
    try:
        network.load_state_dict({key: torch.from_numpy(array) for key, array in weights.items()})
    except RuntimeError:
        raise SideError(f"{path} does not fit the network in config.yaml. Undo any edits.") from None
    prior = Truncation(bounds=bounds).start(population)
    if trained is not None:
        return integrated(summariser, prior, network.eval())
    selection = Selection(summariser, prior, **facts["selection"]) if simulator.survey.rules else None
    classifier = None if contaminants_of(prior) is None else Classifier.open(folder, simulator.survey)
    found = integrated(summariser, prior, network.eval(), box_of(facts), selection, classifier)
    return replace(found, mean_score=facts.get("mean_score", {}), centre=facts.get("centre", {}))
