"""Starts a command under Hydra, and turns what a user can cure into a short message. It imports nothing heavy."""

import atexit
import copy
import errno
import functools
import gc
import io
import logging
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException, HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict

from side.commands.arguments import (
    CONF,
    OLDER_KEYS,
    admitting,
    check_keys,
    check_meanings,
    is_override,
    key_of,
    mended,
    under,
)
from side.commands.folders import remove_if_unused
from side.commands.yaml_names import keep_names_as_text
from side.errors import SideError
from side.memory import keep_freed_memory
from side.runs.folder import check_run

keep_names_as_text()  # at import, since the workers of a sweep compose their own configs
log = logging.getLogger("side")
Job = Callable[[DictConfig], Any]

__all__ = ["CONF", "call", "launch", "output_folder", "overridden_keys", "overrides", "required_folder"]


class Failure(CompactHydraException):
    """Hydra prints this without a traceback, and exits with status 1."""


class Terminated(BaseException):
    """SIGTERM arrived."""


def output_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def overrides() -> list[str]:
    """The job's KEY=VALUE arguments."""
    return [
        text.removeprefix("++") if under(text[2:].partition("=")[0], OLDER_KEYS) else text
        for text in HydraConfig.get().overrides.task
    ]


def chosen(group: str) -> str | None:
    """The option that the job takes from a config group."""
    return HydraConfig.get().runtime.choices.get(group)


def overridden_keys() -> list[str]:
    return [key_of(text) for text in overrides()]


def required_folder(config: Mapping[str, Any], key: str) -> Path:
    if config[key] is None:
        raise SideError(f"{key} is not set. Add {key}=FOLDER, naming the folder of a finished run.")
    return Path(str(config[key])).expanduser()


def _terminate(*args: Any) -> None:
    raise Terminated


def _log_to_file(message: str) -> None:
    """Record a failure with its traceback in the job's own log, and not on the console."""
    record = log.makeRecord(log.name, logging.ERROR, "", 0, "%s", (message,), sys.exc_info())
    for handler in logging.getLogger().handlers:
        if isinstance(handler, logging.FileHandler):
            handler.handle(record)


def _guarded(job: Job) -> Job:
    @functools.wraps(job)
    def run(config: DictConfig) -> Any:
        logging.raiseExceptions = False  # a full disk is reported once, below
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            signal.signal(signal.SIGTERM, _terminate)
        try:
            return job(config)
        except (KeyboardInterrupt, Terminated) as stop:
            print("Stopped.", file=sys.stderr)
            raise SystemExit(128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)) from None
        except Exception as error:
            _log_to_file(f"Failed: {error}")
            hydra_config = HydraConfig.get()
            if hydra_config.mode == RunMode.MULTIRUN:  # Hydra keeps the error until the sweep ends
                print(f"Job {hydra_config.job.num} failed: {error}\nIts log is in {output_folder()}", file=sys.stderr)
            elif isinstance(error, SideError):
                remove_if_unused(output_folder())
            if isinstance(error, SideError):
                raise Failure(f"Error: {error}") from None
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                cure = "Free some space: python -m side.store clear=true deletes the stored simulations."
                raise Failure(f"Error: the disk is full ({error}). {cure}") from None
            if isinstance(error, OSError) and error.filename:
                raise Failure(
                    f"Error: {error.filename}: {error.strerror}. Check the path and its permissions."
                ) from None
            raise

    return run


def _prepared(name: str, arguments: list[str], open_blocks: Sequence[str], ignored: Sequence[str]) -> list[str]:
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & {*arguments})
    if unused := [text for text in arguments if is_override(text) and under(key_of(text), ignored)]:
        print(f"side.{name} trains no network, so it ignores {' '.join(unused)}.")
    arguments = admitting([mended(text, sweeping) for text in arguments if text not in unused], open_blocks)
    check_meanings(name, arguments)
    check_keys(name, arguments)
    return arguments


def call(
    name: str,
    job: Job,
    options: Sequence[str],
    folder: str | Path | None,
    open_blocks: Sequence[str] = (),
    ignored: Sequence[str] = (),
) -> tuple[Path, Any]:
    """Run `job` in this process as `launch` would, but leave logging, signals and errors to the caller.

    Returns:
        Its folder, and what it returned.
    """
    for text in (text for text in options if not (isinstance(text, str) and is_override(text))):
        raise SideError(
            f'{text!r} is no option. Give each as one string, as in "survey=csp". A sweep is a loop of calls.'
        )
    try:
        arguments = _prepared(name, list(options), open_blocks, ignored)
        with hydra.initialize_config_dir(str(CONF), name, version_base="1.3"):
            whole = hydra.compose(name, arguments, return_hydra_config=True)
    except HydraException as error:
        raise SideError(str(error)) from None
    whole.hydra.runtime.output_dir = str(path := Path(folder or whole.hydra.run.dir).expanduser().absolute())
    with open_dict(config := copy.deepcopy(whole)):
        del config["hydra"]
    if "resume" in config:
        check_run(path, "train")
    is_new, before = not path.exists(), HydraConfig.instance().cfg
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SideError(f"{path} cannot be a folder ({error.strerror}). Give another.") from None
    HydraConfig.instance().set_config(whole)
    try:
        return path, job(config)
    finally:
        HydraConfig.instance().cfg = before
        if is_new and {entry.name for entry in path.iterdir()} <= {".lock"}:
            shutil.rmtree(path)


def launch(name: str, job: Job, open_blocks: Sequence[str] = (), ignored: Sequence[str] = ()) -> None:
    """Run `job` with conf/NAME.yaml and the command line.

    Args:
        open_blocks: The blocks of the config to which the command line may add keys without a plus sign.
        ignored: The keys of side.train that this command accepts and leaves out.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # our messages hold Greek letters, which not every locale has
    try:
        sys.argv[1:] = _prepared(name, sys.argv[1:], open_blocks, ignored)
    except SideError as error:
        sys.exit(f"Error: {error}")
    # Torch and its kin make a million lasting objects. Searching them for garbage takes seconds, at import and at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    keep_freed_memory()
    hydra.main(str(CONF), name, version_base="1.3")(_guarded(job))()
