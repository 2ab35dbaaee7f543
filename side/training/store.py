"""Simulations on disk, shared between runs and between jobs that run at once.

A shard is a pure function of its key. So one that is missing, damaged or evicted is simply made again, and
deleting the store is always safe.
"""

import logging
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor

from side.errors import SideError, number
from side.files import cache_folder, read_arrays, write_arrays
from side.training.fingerprint import fingerprint

__all__ = ["Shard", "Store", "fingerprint"]
log = logging.getLogger(__name__)
Shard = dict[str, Tensor]
_OURS = re.compile(r"\.?[0-9a-f]{32}\.shard(\.\d+\.partial)?")


class Store:
    """A folder of shards.

    Args:
        folder: None means `simulations` in the user's cache.
        limit_gb: Beyond this the least recently used shards go. 0 stores nothing.
    """

    def __init__(self, folder: str | Path | None = None, limit_gb: float = 5.0) -> None:
        self.folder = cache_folder() / "simulations" if folder is None else Path(folder).expanduser().absolute()
        self.limit = number("store.limit_gb", limit_gb, 0) * 1e9
        self.made = self.reused = 0

    def get(self, key: str, make: Callable[[], Shard]) -> Shard:
        """The stored shard, or a new one. Of several jobs that want the same shard, one makes it and the rest wait."""
        if not self.limit:
            self.made += 1
            return make()
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{key}.shard"
        with FileLock(self.folder / f"{key[:2]}.lock"):
            if (shard := self._read(path)) is not None:
                self.reused += 1
                return shard
            shard = make()
            self.made += 1
            arrays = {name: tensor.numpy() for name, tensor in shard.items()}
            write_arrays(path, arrays)
        self.trim(self.limit)
        return shard

    def _read(self, path: Path) -> Shard | None:
        with suppress(SideError, OSError):
            arrays, facts = read_arrays(path)
            if "checksum" in facts:
                os.utime(path)
                return {name: torch.from_numpy(array) for name, array in arrays.items()}
        if path.exists():
            log.warning("The stored simulations in %s are damaged. Making them again.", path)
        return None

    def _files(self) -> Iterator[tuple[float, int, Path]]:
        for path in self.folder.glob("*"):
            if _OURS.fullmatch(path.name):
                with suppress(FileNotFoundError):  # another job may be trimming too
                    status = path.stat()
                    if path.suffix == ".shard" or status.st_mtime < time.time() - 600:  # else it is being written
                        yield status.st_mtime, status.st_size, path

    def size(self) -> int:
        """Bytes in use."""
        return sum(size for _, size, _ in self._files())

    def trim(self, limit: float) -> None:
        """Delete the oldest shards until the rest fit in `limit` bytes. Other files are never touched."""
        total = 0
        for _, size, path in sorted(self._files(), reverse=True):
            total += size
            if total > limit:
                path.unlink(missing_ok=True)
