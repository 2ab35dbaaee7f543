"""Hydra makes a command's folder before the command can refuse. This checks first, and takes an unused one away."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from side.errors import SideError
from side.runs.folder import check_run


class NewFolder(Callback):
    """Remembers which of a single run's folders, and whether its log, did not exist before."""

    made: list[Path] = []

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(str(config.hydra.run.dir)).absolute()
        try:
            if "resume" in config:
                check_run(folder, "train")
            if file := next((path for path in (folder, *folder.parents) if path.is_file()), None):
                raise SideError(f"hydra.run.dir={folder} cannot be a folder, since {file} is a file. Give another.")
        except SideError as error:
            sys.exit(f"Error: {error}")  # Hydra would turn any other exception into a warning
        paths = (folder / f"{config.hydra.job.name}.log", folder / ".lock", folder, *folder.parents)
        NewFolder.made = [path for path in paths if not path.exists()]


def remove_if_unused(folder: Path) -> None:
    """Undo the making of a folder that holds nothing but the log of a refusal."""
    if folder.is_dir() and set(folder.absolute().iterdir()) <= set(NewFolder.made):
        for path in NewFolder.made:
            with suppress(OSError):  # another command may have begun beside it
                path.rmdir() if path.is_dir() else path.unlink()
