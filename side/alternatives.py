"""python -m side.alternatives: how a finished run's results move under other choices."""

from typing import Any

from omegaconf import DictConfig

from side.commands.launch import launch


def alternatives(composed: DictConfig) -> Any:
    from side.commands.alternatives import run_job

    return run_job(composed)


if __name__ == "__main__":
    launch("alternatives", alternatives)
