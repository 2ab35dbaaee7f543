"""A run's folder: who may write to it, and the record of what made it."""

import platform
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from side.errors import SideError
from side.files import read_json, write, write_json
from side.runs.names import current_name

_PACKAGES = ("side", "torch", "pytorch-lightning", "pyro-ppl", "hydra-core", "numpy", "scipy", "astropy", "wandb")
_FREE_TO_CHANGE = ("logger", "store")
"""Blocks of the config that do not shape the result."""


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) and value else {f"{prefix}{key}": value}
    return flat


def read_config(folder: Path, command: str | None = None) -> dict[str, Any]:
    """The resolved config of the run in a folder, which must be one of `command` if that is given."""
    if not (folder / "run.json").is_file():
        raise SideError(f"{folder} is not a run of side: it has no run.json. Give the folder that a command printed.")
    if (found := read_json(folder / "run.json")["command"]) != (command or found):
        raise SideError(f"{folder} is a run of side.{found}, not of side.{command}. Give another folder.")
    try:
        config = yaml.safe_load((folder / "config.yaml").read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise SideError(f"{folder / 'config.yaml'} is missing or damaged ({error}). Restore it.") from None
    if not isinstance(config, dict):
        raise SideError(f"{folder / 'config.yaml'} is damaged. Restore it.")
    return _renamed(config)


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


def _check_same(folder: Path, stored: Mapping[str, Any], config: Mapping[str, Any]) -> None:
    old, new = flatten(stored), flatten(_renamed(dict(config)))
    keys = [key for key in old | new if (block := key.split(".")[0]) in stored and block not in _FREE_TO_CHANGE]
    changed = [key for key in keys if old.get(key, "(unset)") != new.get(key, "(unset)")]
    if changed:
        lines = [f"  {key}: {old.get(key, '(unset)')} → {new.get(key, '(unset)')}" for key in changed]
        cure = "Undo the changes to continue that run, or set another hydra.run.dir for a new one."
        raise SideError("\n".join([f"{folder} holds a run with another config:", *lines, cure]))
