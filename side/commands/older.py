"""Commands and configs that were written for the older estimator get it."""

import logging
from pathlib import Path
from typing import Any

from hydra import compose
from omegaconf import OmegaConf

from side.commands.arguments import OLDER_KEYS, under
from side.commands.launch import chosen, overridden_keys
from side.runs.building import plain
from side.runs.folder import flatten, read_config

log = logging.getLogger(__name__)
_BLOCKS = ("network", "training", "score_surveys")
"""The keys whose defaults differ between the estimators."""
_DEFAULT_NETWORK = "side.networks.LocalArchitecture"


def _defaults(network: str) -> dict[str, Any]:
    config = plain(compose("train", [f"network={network}"]))
    return {key: config[key] for key in _BLOCKS}


def _reason(config: dict[str, Any], folder: Path) -> str | None:
    if keys := [key for key in overridden_keys() if under(key, (*OLDER_KEYS, "truncation.delta_t_sigmas"))]:
        return f"{keys[0]} is a key of the older estimator"
    if keys := [key for key in flatten(config) if under(key, OLDER_KEYS)]:
        return f"{keys[0]} is a key of the older estimator"
    if (folder / "run.json").exists() and "embedding" in read_config(folder, "train").get("network", {}):
        return "The run in this folder began with the older estimator"
    return None


def with_older_estimator(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The config as it is, or with the older estimator's defaults under whatever it sets."""
    own_network = config["network"].get("_target_") != _DEFAULT_NETWORK
    if (own_network and "soft_labels" in config["training"]) or (reason := _reason(config, folder)) is None:
        return config
    wide = chosen("network") == "wide"
    name, typed = "additive_wide" if wide else "additive", overridden_keys()
    usual, merged = flatten(_defaults("wide" if wide else "default")), OmegaConf.create(_defaults(name))
    for key, value in flatten({block: config[block] for block in _BLOCKS}).items():
        if key not in usual or value != usual[key] or under(key, [k for k in typed if k != "network"]):
            OmegaConf.update(merged, key, value)
    older: Any = OmegaConf.to_container(merged)
    if own_network:
        return config | older | {"network": config["network"]}
    log.info("%s, so this run uses network=%s.", reason, name)
    return config | older
