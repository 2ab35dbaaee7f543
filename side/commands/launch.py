"""Starts a command under Hydra, and turns what a user can cure into a short message. It imports nothing heavy."""

import errno
import functools
import io
import logging
import signal
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from omegaconf import DictConfig

from side.commands.arguments import OLDER_KEYS, admitting, under
from side.errors import SideError, suggest

log = logging.getLogger("side")
Job = Callable[[DictConfig], Any]

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""Inside the package in a wheel, and beside it in a checkout."""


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


def overridden_keys() -> list[str]:
    return [text.partition("=")[0].lstrip("+~").replace("/", ".") for text in overrides()]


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


def _check_names(name: str) -> None:
    """Hydra's advice for a misspelt group is to add it with a +, which would silently do nothing."""
    from omegaconf import OmegaConf

    arguments = sys.argv[1:]
    if any(argument.startswith(("--config", "-c")) for argument in arguments):
        return  # the user's own files may define anything
    known = {"hydra", *(path.name for path in CONF.iterdir() if path.is_dir())}
    for file in CONF.glob("*.yaml"):
        known.update(map(str, OmegaConf.load(file)))
    for key, sign, _ in (argument.partition("=") for argument in arguments):
        root = key.lstrip("+~").replace("/", ".").replace("@", ".").split(".")[0]
        if sign and not key.startswith("-") and root not in known:
            sys.exit(f"Error: side.{name} has no config group or key {root!r}. {suggest(root, known)}")


def launch(name: str, job: Job, open_blocks: Sequence[str] = ()) -> None:
    """Run `job` with conf/NAME.yaml and the command line, which may add keys to `open_blocks` without a plus sign."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # our messages hold Greek letters, which not every locale has
    _check_names(name)
    sys.argv[1:] = admitting(sys.argv[1:], open_blocks)
    hydra.main(str(CONF), name, version_base="1.3")(_guarded(job))()
