"""The one place where a user's bytes become text and numbers: gzip, encodings and size limits."""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from side.errors import SideError

MAX_TEXT_BYTES = 256 * 2**20
MAX_FITS_BYTES = 2**30
MAX_LINE = 100_000
MAX_POINTS = 20_000
"""For one SN."""
MAX_SUPERNOVAE = 200_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, unzipped if it is gzip. Nothing past `limit` bytes is ever unpacked."""
    try:
        if not path.is_file():
            raise SideError(f"{path}: there is no such file. Check the path.")
        too_large = path.stat().st_size > limit
        content = b"" if too_large else path.read_bytes()
        if content[:2] == b"\x1f\x8b":
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise SideError(f"{path} cannot be read ({error}). Check its permissions, or copy it again.") from None
    if too_large or len(content) > limit:
        raise SideError(f"{path} holds more than the limit of {limit // 2**20} MiB. Split it into smaller files.")
    if content.startswith(b"version https://git-lfs"):
        raise SideError(f"{path} is a Git LFS pointer, and not the file itself. Run `git lfs pull` in its repository.")
    return content


def read_lines(path: Path) -> list[str]:
    """A text file's lines, whatever its byte-order mark and line ends.

    Bytes that are not UTF-8 become U+FFFD. They are harmless in comments, and `check_name` refuses them in names.
    """
    content = read_bytes(path, MAX_TEXT_BYTES)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:200]
    if encoding == "utf-8" and 4 * head.count(0) > len(head):  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = content.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise SideError(f"{path} is not a text file. Save it as SNANA text or CSV.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\u2212", "-")
    if text.count("\n") > MAX_TEXT_BYTES // 25:
        raise SideError(f"{path} has more than the limit of {MAX_TEXT_BYTES // 25:,} lines. Split it.")
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise SideError(f"{path} has a line longer than the limit of {MAX_LINE:,} characters. Check its format.")
    return lines


def data_lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and words of each line that holds more than a comment."""
    for number, line in enumerate(read_lines(path), 1):
        if words := line.partition("#")[0].split():
            yield number, words


class _Loader(yaml.SafeLoader):
    """Reads 1e-05 as a number, as YAML 1.2 does."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[0-9.]*[0-9]\.?[eE][-+]?[0-9]+$"), None)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.load("\n".join(read_lines(path)), _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise SideError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise SideError(f"{path} must hold 'key: value' lines.")
    return content


def parse_number(text: str, where: str, what: str) -> float:
    try:
        value = float(text) if "_" not in text else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        cure = "Write it with a decimal point and no thousands separator" if "," in text else "Mend or remove the line"
        raise SideError(f"{where}: {what} must be a finite number, not {text[:40]!r}. {cure}.")
    return value


def check_name(name: str, where: str) -> str:
    """An SN's name, unless it is empty or was damaged by a legacy encoding."""
    if "\ufffd" in name:
        raise SideError(f"{where}: the name {name!r} is not in UTF-8 or UTF-16. Save the file as UTF-8.")
    if not name or re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", name) or not name.isprintable() or len(name) > 200:
        raise SideError(f"{where}: {name[:40]!r} cannot name an SN. Give it up to 200 printable characters.")
    return name
