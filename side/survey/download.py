"""Public light curves: from SIDE_DATA_DIR, else the user's cache, else a download checked against SHA-256."""

import csv
import hashlib
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from side import assets
from side.errors import SideError
from side.files import cache_folder

log = logging.getLogger(__name__)

TIMEOUT = 4.0
"""Seconds of silence after which a server counts as out of reach."""


@dataclass(frozen=True)
class RemoteFile:
    path: str
    sha256: str
    url: str

    def intact_in(self, root: Path) -> bool:
        file = root / self.path
        return file.is_file() and hashlib.sha256(file.read_bytes()).hexdigest() == self.sha256


def registry(dataset: str) -> list[RemoteFile]:
    with (assets.FOLDER / "sources.tsv").open() as file:
        rows = csv.DictReader(file, delimiter="\t")
        return [RemoteFile(**row) for row in rows if row["path"].startswith(f"{dataset}/")]


def fetch(dataset: str, files: list[RemoteFile] | None = None) -> list[Path]:
    """The paths of a data set's files, all present and intact."""
    files = registry(dataset) if files is None else files
    if named := os.environ.get("SIDE_DATA_DIR"):
        root = Path(named).expanduser()
        if (root / dataset).is_dir():
            if wrong := [file for file in files if not file.intact_in(root)]:
                raise SideError(
                    f"{root / wrong[0].path} is missing or differs from the published file ({len(wrong)} such files)."
                    " Restore it, or unset SIDE_DATA_DIR to download. Read edited files with survey=snana."
                )
            return [root / file.path for file in files]
        log.warning("SIDE_DATA_DIR=%s has no folder %s, so the cache is tried.", named, dataset)
    root = cache_folder() / "data"
    if missing := [file for file in files if not file.intact_in(root)]:
        log.info("Downloading %d files of %s to %s", len(missing), dataset, root)
        _download(missing[0], root)  # alone, so that a dead network is known at once
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda file: _download(file, root), missing[1:]))
    return [root / file.path for file in files]


def _download(file: RemoteFile, root: Path) -> None:
    import pooch

    pooch.get_logger().setLevel(logging.WARNING)
    target = root / file.path
    try:
        downloader = pooch.HTTPDownloader(timeout=TIMEOUT)
        pooch.retrieve(file.url, f"sha256:{file.sha256}", target.name, target.parent, downloader=downloader)
    except ValueError:
        raise SideError(
            f"{file.url} arrived corrupt (wrong SHA-256) and was discarded. Run the command again."
        ) from None
    except OSError as error:
        raise SideError(
            f"Could not download {file.url} ({type(error).__name__}). Run the command again to continue. Without a"
            f" network, put the files in {target.parent}, or in $SIDE_DATA_DIR/{target.parent.name}:"
            f" {assets.FOLDER / 'sources.tsv'} lists their addresses. survey=demo needs no files."
        ) from None
