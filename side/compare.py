"""python -m side.compare: runs side by side."""

import logging

from omegaconf import DictConfig

from side.commands.launch import launch, output_folder, required_folder
from side.errors import SideError


def compare(composed: DictConfig) -> None:
    from side.runs.building import plain
    from side.runs.comparing import compare_runs

    config = plain(composed)
    for key in (key for key in ("runs", "labels", "parameters") if not isinstance(config[key], list | None)):
        raise SideError(f"{key} must be a list, as in {key}=[FIRST,SECOND].")
    if config["runs"] is not None and (config["run"] or config["reference"]):
        raise SideError("Give either runs=[...], or run and reference.")
    runs = [required_folder(config, key) for key in ("run", "reference")] if config["runs"] is None else config["runs"]
    found = compare_runs(
        *map(str, runs), labels=config["labels"], parameters=config["parameters"], trust=composed.trust
    )
    found.save(output_folder())
    logging.getLogger("side").info("%r\n\nThe figures are in %s", found, output_folder())


if __name__ == "__main__":
    launch("compare", compare)
