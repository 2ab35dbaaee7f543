"""The one place that tells the default estimator from the older ones, which are imported only if they are used."""

from pathlib import Path
from typing import Any

from side.inference.interface import RatioEstimator
from side.networks.ratio import LocalArchitecture
from side.priors import Population
from side.simulator import SurveySimulator
from side.training.ratio_file import open_ratio


def is_older(architecture: Any) -> bool:
    return not isinstance(architecture, LocalArchitecture)


def rounds_for(architecture: Any) -> Any:
    """The class that trains an architecture."""
    if is_older(architecture):
        from side.legacy import rounds as older

        return older.Rounds
    from side.training import rounds

    return rounds.Rounds


def open_estimator(
    folder: Path, architecture: Any, simulator: SurveySimulator, population: Population
) -> RatioEstimator:
    if is_older(architecture):
        from side.legacy import rounds as older

        return older.open_estimator(folder, architecture, simulator, population)
    return open_ratio(folder, architecture, simulator, population)
