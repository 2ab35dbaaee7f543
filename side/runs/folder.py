"""A run's folder: who may write to it, and the record of what made it."""

import platform
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from side.errors import SideError, listing
from side.files import read_json, write, write_json
from side.former import current_name
from side.runs.trust import vet

_PACKAGES = ("side", "torch", "pytorch-lightning", "pyro-ppl", "hydra-core", "numpy", "scipy", "astropy", "wandb")
MODEL_BLOCKS = ("simulator", "priors")
RUN_BLOCKS = (*MODEL_BLOCKS, "survey", "mock", "network", "logger")
TRAINING_BLOCKS = (*RUN_BLOCKS, "training", "trainer", "truncation", "store")
_KEYS = {"train": (*TRAINING_BLOCKS, "false_alarm", "score_surveys")}
_FREE_TO_CHANGE = ("logger", "store")
"""Blocks of the config that do not shape the result."""


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) and value else {f"{prefix}{key}": value}
    return flat


def check_run(folder: Path, command: str | None = None) -> str:
    """The command that made the run in a folder, which must be `command` if that is given."""
    if not (folder / "run.json").is_file():
        within = folder.is_file() and (folder.parent / "run.json").is_file()
        cure = f"Give its folder, {folder.parent}." if within else "Give the folder that a command printed."
        raise SideError(
            f"{folder} is not a run of side: it {'has no run.json' if folder.is_dir() else 'is no folder'}. {cure}"
        )
    if (found := read_json(folder / "run.json")["command"]) != (command or found):
        raise SideError(f"{folder} is a run of side.{found}, not of side.{command}. Give another folder.")
    return str(found)


def read_config(
    folder: Path, command: str | None = None, builds: Sequence[str] = (), trust: bool = False
) -> dict[str, Any]:
    """The resolved config of the run in a folder.

    Args:
        builds: The blocks that may be built from it. They are checked, and so are their classes unless `trust` is set.
    """
    path, keys = folder / "config.yaml", _KEYS.get(check_run(folder, command), ())
    try:
        config = yaml.safe_load(path.read_bytes())
    except (OSError, yaml.YAMLError, RecursionError) as error:
        raise SideError(f"{path} is missing or damaged ({' '.join(str(error).split())}). Restore it.") from None
    config = _renamed(config) if isinstance(config, dict) else {}
    lacking = [key for key in ("seed", *keys) if key not in config]
    lacking += [key for key in builds if not (isinstance(config.get(key), dict) and "_target_" in config[key])]
    if lacking:
        raise SideError(f"{path} is damaged: it lacks {listing(list(dict.fromkeys(lacking)))}. Restore it.")
    if not trust:
        vet(
            config,
            [key for key in config if key in builds or not isinstance(config[key], dict)] if builds else (),
            folder,
        )
    return config


def _renamed(block: Any) -> Any:
    """A stored config, with each class under its current name."""
    if not isinstance(block, dict):
        return block
    return {k: current_name(v) if k == "_target_" and isinstance(v, str) else _renamed(v) for k, v in block.items()}


def is_finished(folder: Path) -> bool:
    return (folder / "run.json").is_file() and read_json(folder / "run.json")["finished"]


def finish(folder: Path) -> None:
    write_json(folder / "run.json", read_json(folder / "run.json") | {"finished": True})


def record(folder: Path, command: str, config: Mapping[str, Any], overrides: list[str]) -> dict[str, Any]:
    """Write config.yaml and run.json, unless an earlier attempt did, and return the latter."""
    if not (folder / "run.json").exists():
        versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
        write(folder / "config.yaml", yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))
        facts = {"command": command, "id": uuid.uuid4().hex[:12], "overrides": overrides, "seed": config["seed"]}
        write_json(folder / "run.json", facts | {"versions": versions, "finished": False})
    return read_json(folder / "run.json")


@contextmanager
def claim(folder: Path, command: str, config: Mapping[str, Any], reusable: bool = False) -> Iterator[None]:
    """Hold a folder that is new, or has an earlier attempt at this very run.

    Args:
        reusable: The command recognises a finished run and leaves it alone. Otherwise that is an error.
    """
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise SideError(f"Another process is writing to {folder}. Wait for it, or set another hydra.run.dir.") from None
    try:
        if (folder / "run.json").exists():
            _check_same(folder, read_config(folder, command), config)
            if is_finished(folder) and not reusable:
                raise SideError(
                    f"{folder} holds a finished run, which is never overwritten. Set another hydra.run.dir."
                )
        elif taken := [name for name in ("summary.json", "rounds.json", "survey.csv") if (folder / name).exists()]:
            raise SideError(f"{folder} already holds {taken[0]}, which would be lost. Set another hydra.run.dir.")
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        yield
    finally:
        lock.release()


_UNWRITTEN = {
    "simulator.model_errors": True,
    "simulator.dust_law": "F99",
    "simulator.milky_way_law": "F99",
    "survey.calibration": "fragilistic",
    "priors.effects.calibration.shifts": True,  # the bands that it stored have no errors in wavelength
    "priors.effects.flux_errors.offset": None,
    "priors.effects.sed.features": False,
    "priors.effects.stretch.skew": None,
}
"""What a stored config means by having no such key."""


def _check_same(folder: Path, stored: Mapping[str, Any], config: Mapping[str, Any]) -> None:
    old, new = flatten(stored), flatten(_renamed(dict(config)))
    keys = [key for key in old | new if (block := key.split(".")[0]) in stored and block not in _FREE_TO_CHANGE]
    old = {key: value for key, value in _UNWRITTEN.items() if key in new} | old
    changed = [key for key in keys if old.get(key, "(unset)") != new.get(key, "(unset)")]
    if changed:
        lines = [f"  {key}: {old.get(key, '(unset)')} → {new.get(key, '(unset)')}" for key in changed]
        cure = "Undo the changes to continue that run, or set another hydra.run.dir for a new one."
        raise SideError("\n".join([f"{folder} holds a run with another config:", *lines, cure]))
