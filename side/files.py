"""Writing files whole or not at all, and the formats that side stores."""

import csv
import io
import json
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from platformdirs import user_cache_dir

from side.errors import SideError

FORMAT = 1
"""Version of every stored file: runs, checkpoints and simulations."""


def cache_folder() -> Path:
    """Where downloads and stored simulations go: SIDE_CACHE_DIR, else the platform's user cache."""
    return Path(os.environ.get("SIDE_CACHE_DIR") or user_cache_dir("side")).expanduser()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` only if the block finishes, so a reader never sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write(path: Path, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


class _Stored(dict[str, Any]):
    """Part of a stored file. An entry that it lacks is an error that names the file."""

    def __init__(self, path: Path, content: Mapping[str, Any]) -> None:
        super().__init__(content)
        self.path = path

    def __missing__(self, key: str) -> Any:
        raise _unreadable(self.path, f"it lacks {key}")

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@contextmanager
def reading(*paths: Path) -> Iterator[None]:
    """Blame these stored files if their content is not of the kind that the block expects."""
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise _unreadable(" or ".join(map(str, paths)), f"{type(error).__name__}: {error}") from None


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write(path, json.dumps({"format": FORMAT, **content}, indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes(), object_hook=partial(_Stored, path))
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    check_format(path, content)
    return content


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray], **facts: Any) -> None:
    """Save arrays as safetensors, with `facts` as JSON in the header."""
    metadata = {"side": json.dumps({"format": FORMAT, "checksum": _checksum(arrays), **facts})}
    write(path, safetensors.numpy.save({k: np.require(v, requirements="C") for k, v in arrays.items()}, metadata))


def read_arrays(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays and facts that `write_arrays` saved."""
    try:
        with safetensors.safe_open(path, "np") as file:
            facts = json.loads((file.metadata() or {})["side"], object_hook=partial(_Stored, path))
            arrays = {key: file.get_tensor(key) for key in file.offset_keys()}
    except (OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise _unreadable(path, error) from None
    check_format(path, facts)
    if "checksum" in facts and facts["checksum"] != _checksum(arrays):  # the first runs have none
        raise _unreadable(path, "its checksum is wrong")
    return _Stored(path, arrays), facts


def _checksum(arrays: Mapping[str, np.ndarray]) -> list[str]:
    return [
        f"{key} {a.dtype} {a.shape} {zlib.crc32(np.ascontiguousarray(a).data)}" for key, a in sorted(arrays.items())
    ]


def check_format(path: Path, content: Any) -> None:
    found = content.get("format") if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise _unreadable(path, "it has no format number")
    if found != FORMAT:
        raise SideError(f"{path} has format {found}, and this version of side reads format {FORMAT}. Upgrade side.")


def _unreadable(path: Path | str, error: object) -> SideError:
    return SideError(f"{path} is missing or damaged ({error}). Restore it, or make the run again.")


_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if _FORMULA.match(value) else value
        return f"{value:.10g}" if isinstance(value, float | np.floating) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([cell(value) for value in row] for row in [header, *rows])
    write(path, text.getvalue())


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    """`write_csv` for columns by name."""
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def read_csv(path: Path, rows: int | None = None, text: Sequence[str] | None = None) -> list[dict[str, str]]:
    """The rows of a table that `write_csv` wrote, with its apostrophes taken off again.

    Args:
        rows: How many it must have.
        text: If given, every other column must hold numbers.
    """
    try:
        with path.open(newline="", encoding="utf-8") as file:
            found = list(csv.DictReader(file, restval=""))
        for value in (v for row in found for k, v in row.items() if text is not None and k not in text):
            float(value)
    except (OSError, ValueError, TypeError, csv.Error) as error:
        raise _unreadable(path, error) from None
    if (rows is not None and len(found) != rows) or (text is not None and not found):
        raise _unreadable(path, f"it has {len(found)} rows")
    return [
        _Stored(path, {k: v[1:] if v[:1] == "'" and _FORMULA.match(v) else v for k, v in row.items() if k})
        for row in found
    ]
