"""python -m side.store: show or clear the simulations that runs share."""

import logging

from omegaconf import DictConfig

from side.commands.launch import launch


def store(composed: DictConfig) -> None:
    from side.runs.building import build, plain

    shards = build(plain(composed), "store")
    before = shards.size()
    if composed["clear"]:
        shards.trim(0)
    freed = f" ({(before - shards.size()) / 1e9:.2f} GB were deleted)" if composed["clear"] else ""
    logging.getLogger("side").info("%s holds %.2f GB of simulations%s.", shards.folder, shards.size() / 1e9, freed)


if __name__ == "__main__":
    launch("store", store)
