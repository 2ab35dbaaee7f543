"""python -m side.train: posteriors of a survey by truncated neural ratio estimation."""

import logging

from omegaconf import DictConfig

from side.commands.arguments import OLDER_KEYS
from side.commands.launch import launch, output_folder
from side.commands.sweep import SweepFolder, summarise


def train(config: DictConfig) -> float:
    logging.getLogger("side").info("side.train is writing to %s", output_folder())
    from side.commands.training import run_job
    from side.threads import one_core

    with one_core():
        return run_job(config)


if __name__ == "__main__":
    try:
        launch("train", train, OLDER_KEYS)
    finally:
        if SweepFolder.path is not None:
            summarise(SweepFolder.path)
