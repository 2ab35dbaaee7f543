"""Public light curves: from SIDE_DATA_DIR, else the user's cache, else a download checked against SHA-256."""

import csv
import hashlib
import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

from filelock import FileLock

from side import assets
from side.errors import SideError
from side.files import cache_folder
from side.progress import progress

log = logging.getLogger(__name__)

TIMEOUT = 4.0
"""Seconds within which a server must accept a connection. It may then be silent for five times as long."""
ATTEMPTS, FIRST_PAUSE, LONGEST_PAUSE = 6, 1.0, 120.0
"""Pauses, in seconds, double from the first. A server may ask for any up to the longest."""
_PASSING = (408, 429, 500, 502, 503, 504)


@dataclass(frozen=True)
class RemoteFile:
    path: str
    sha256: str
    url: str

    def matches(self, file: Path) -> bool:
        return file.is_file() and hashlib.sha256(file.read_bytes()).hexdigest() == self.sha256

    def intact_in(self, root: Path) -> bool:
        return self.matches(root / self.path)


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
    if not all(file.intact_in(root) for file in files):
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / ".lock"):  # jobs of a sweep would otherwise append to the same partial files
            _download_all([file for file in files if not file.intact_in(root)], dataset, root)
    return [root / file.path for file in files]


def _download_all(missing: list[RemoteFile], dataset: str, root: Path) -> None:
    log.info("Downloading %d files of %s to %s", len(missing), dataset, root)
    transfer = _Transfer(root)
    with progress(None, "Downloading", total=len(missing), unit=" files") as bar, ThreadPoolExecutor(4) as pool:
        try:
            for batch in (missing[:1], missing[1:]):  # the first alone, so that a dead network is known at once
                for _ in pool.map(transfer.get, batch):
                    bar.update()
        finally:
            transfer.stopped.set()


class _Transfer:
    """Downloads that wait together when the server asks any of them to."""

    def __init__(self, root: Path) -> None:
        self.root, self.stopped = root, Event()
        self.reached, self.not_before = False, 0.0

    def get(self, file: RemoteFile) -> None:
        import requests

        target = self.root / file.path
        partial = target.with_name(f".{target.name}.part")
        target.parent.mkdir(parents=True, exist_ok=True)
        for attempt in range(ATTEMPTS):
            if self.stopped.wait(max(self.not_before - time.monotonic(), 0)):
                return
            pause, resumed = FIRST_PAUSE * 2**attempt, partial.exists()
            try:
                self._continue(file.url, partial)
            except requests.RequestException as error:
                status = getattr(error.response, "status_code", None)
                reason = f"HTTP {status}" if status else type(error).__name__
                # A server that accepts a connection and is then silent gets a second chance. No network gets none.
                slow = isinstance(error, requests.ReadTimeout) and attempt == 0
                if not (status in _PASSING if status else self.reached or slow):
                    break
                if (pause := max(pause, _asked_pause(error.response))) > LONGEST_PAUSE:
                    reason += f", and the server asks for a pause of {pause / 60:.0f} min"
                    break
            else:
                if file.matches(partial):
                    partial.replace(target)
                    return
                partial.unlink()
                if not resumed:
                    raise SideError(
                        f"{file.url} arrived corrupt (wrong SHA-256) and was discarded. Run the command again."
                    )
                reason = "its parts did not match"
            if attempt + 1 < ATTEMPTS:
                log.info("%s: %s. Trying again in %.0f s.", target.name, reason, pause)
                self.not_before = max(self.not_before, time.monotonic() + pause)
        raise SideError(
            f"Could not download {file.url} ({reason}). Run the command again to continue: what has arrived is kept."
            f" Without a network, put the files in {target.parent}, or in $SIDE_DATA_DIR/{Path(file.path).parent}:"
            f" {assets.FOLDER / 'sources.tsv'} lists their addresses. survey=demo needs no files."
        )

    def _continue(self, url: str, partial: Path) -> None:
        """Add the rest of a file to what has arrived of it."""
        import requests

        have = partial.stat().st_size if partial.exists() else 0
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
        with requests.get(url, headers=headers, stream=True, timeout=(TIMEOUT, 5 * TIMEOUT)) as response:
            self.reached = True
            if response.status_code == 416 and have:  # nothing is left, and the checksum decides
                return
            response.raise_for_status()
            with partial.open("ab" if response.status_code == 206 else "wb") as out:
                for chunk in response.iter_content(2**12):
                    out.write(chunk)


def _asked_pause(response: Any) -> float:
    """The seconds that Retry-After gives, as a number or as a date."""
    from urllib3.exceptions import InvalidHeader
    from urllib3.util import Retry

    try:
        return 0.0 if response is None else Retry().parse_retry_after(response.headers.get("Retry-After", "0"))
    except InvalidHeader:
        return 0.0
