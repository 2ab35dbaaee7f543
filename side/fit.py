"""python -m side.fit: each SN's own parameters and distance under a known population, with no training."""

from omegaconf import DictConfig

from side.commands.arguments import TRAINING_KEYS
from side.commands.launch import launch


def fit(config: DictConfig) -> None:
    from side.commands.fitting import run_job

    run_job(config)


if __name__ == "__main__":
    launch("fit", fit, ignored=TRAINING_KEYS)
