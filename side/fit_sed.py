"""python -m side.fit_sed: train a BayeSN model on a survey's own light curves."""

from omegaconf import DictConfig

from side.commands.arguments import TRAINING_KEYS
from side.commands.launch import launch


def fit_sed(config: DictConfig) -> None:
    from side.commands.sed_fitting import run_job
    from side.threads import one_core

    with one_core():
        run_job(config)


if __name__ == "__main__":
    launch("fit_sed", fit_sed, ignored=TRAINING_KEYS)
