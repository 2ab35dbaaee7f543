"""python -m side.distances: a finished run's distances at redshift nodes, for Cobaya, CosmoSIS and other codes."""

from omegaconf import DictConfig

from side.commands.arguments import REFIT_BLOCKS
from side.commands.launch import launch


def distances(config: DictConfig) -> None:
    from side.commands.refitting import run_job
    from side.threads import one_core

    with one_core():
        run_job(config, "distances")


if __name__ == "__main__":
    launch("distances", distances, REFIT_BLOCKS)
