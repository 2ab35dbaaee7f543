"""python -m side.forecast: the expected errors of a planned survey, with no training and no chains."""

from typing import TYPE_CHECKING

from omegaconf import DictConfig

from side.commands.arguments import TRAINING_KEYS
from side.commands.launch import launch

if TYPE_CHECKING:
    from side.commands.forecasting import Forecast


def forecast(config: DictConfig) -> "Forecast":
    from side.commands.forecasting import run_job
    from side.threads import one_core

    with one_core():
        return run_job(config)


if __name__ == "__main__":
    launch("forecast", forecast, ignored=TRAINING_KEYS)
