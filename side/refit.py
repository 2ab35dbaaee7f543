"""python -m side.refit: other priors, effects or SNe for a finished run, with no simulation or training."""

from omegaconf import DictConfig

from side.commands.arguments import REFIT_BLOCKS
from side.commands.launch import launch


def refit(config: DictConfig) -> None:
    from side.commands.refitting import run_job
    from side.threads import one_core

    with one_core():
        run_job(config)


if __name__ == "__main__":
    launch("refit", refit, REFIT_BLOCKS)
