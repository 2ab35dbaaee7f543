"""The JSON and Parquet that brokers give. Their tables of photometry are found wherever they are nested.

A table's columns have the same names as in a CSV file. A value that stands above a table, such as the object's name,
holds for all of its rows.
"""

import io
import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from side.errors import SideError
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve, joined_points
from side.survey.readers.columns import FACTS, quantity
from side.survey.readers.table import in_own_terms, light_curves, named_quantities
from side.survey.readers.text import MAX_TEXT_BYTES, read_bytes
from side.survey.readers.unread import is_harmless, name_unread

_INHERITED = (*FACTS, "snid", "iauc", "sn_type", "ra", "dec", "zp", "zp_fluxcal", "system")
_WRAPPING = ("status", "version", "message", "schema")
"""Keys that a service or pandas puts around its data."""
_MOST_CELLS = 20_000_000
Row = dict[str, str]


def read_json_records(path: Path) -> Any:
    """The content of a JSON file, or of one that has a record on each line. Numbers stay as they are written."""
    content = read_bytes(path, MAX_TEXT_BYTES)
    decoder, place, found = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str), 0, []
    try:
        text = content.decode(json.detect_encoding(content)).strip().rstrip("\x1a")
        while place < len(text):
            record, place = decoder.raw_decode(text, place)
            found.append(record)
            while text[place : place + 1].isspace():
                place += 1
    except (ValueError, RecursionError) as error:
        raise SideError(f"{path} is not valid JSON ({error}). Download it again.") from None
    return found


def read_parquet_records(path: Path) -> Any:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise SideError(f'{path} is Parquet, which needs pyarrow. Run pip install "side[parquet]".') from None
    try:
        file = parquet.ParquetFile(io.BytesIO(read_bytes(path, MAX_TEXT_BYTES)))
        if file.metadata.num_rows * file.metadata.num_columns > _MOST_CELLS:
            raise SideError(f"{path} has more than the limit of {_MOST_CELLS:,} cells. Split it into smaller files.")
        return file.read(use_threads=False).to_pylist()
    except (ArrowException, OSError, ValueError) as error:
        raise SideError(f"{path} is not valid Parquet ({' '.join(str(error).split())[:200]}). Copy it again.") from None


def _text(value: Any) -> str:
    """A cell. pandas writes a blank as NaN, and a nested value only has to show that it is there."""
    if isinstance(value, list | dict | bytes):
        return "..." * bool(value)
    return "" if value is None or str(value).lower() == "nan" else str(value).strip()


def _is_row(record: Any) -> bool:
    return isinstance(record, dict) and {"mjd", "band"} <= named_quantities(*record)


def _as_rows(record: Mapping[str, Any], origin: str) -> list[Mapping[str, Any]]:
    """The rows of a record that names dates and bands. That is one row, unless it holds whole columns."""
    dates = next(value for key, value in record.items() if "mjd" in named_quantities(key))
    if not isinstance(dates, list | dict):
        return [record]
    columns: dict[str, Any] = {key: value for key, value in record.items() if isinstance(value, type(dates))}
    for key in (key for key, column in columns.items() if len(column) != len(dates)):
        raise SideError(f"{origin}: {key} has {len(columns[key])} values for {len(dates)} dates. Mend the file.")
    if isinstance(dates, dict):
        return [{**record, **{key: column.get(row) for key, column in columns.items()}} for row in dates]
    return [{**record, **dict(zip(columns, row, strict=True))} for row in zip(*columns.values(), strict=True)]


def _rows(content: Any, place: str, above: Row, unread: list[str], origin: str) -> Iterator[tuple[str, Row]]:
    """Each row of photometry, with the place of its table. What is neither a row nor harmless goes into `unread`."""
    if isinstance(content, list):
        is_table = any(map(_is_row, content))  # a record that lacks its date or band is then a faulty row of it
        for item in content:
            if is_table and isinstance(item, dict) and not _is_row(item):
                yield place, above | {key: _text(value) for key, value in item.items()}
            else:
                yield from _rows(item, place, above, unread, origin)
    if not isinstance(content, dict):
        return
    labels, data = content.get("columns"), content.get("data")
    if isinstance(labels, list) and isinstance(data, list) and all(isinstance(row, list) for row in data):
        rows = [dict(zip(map(str, labels), row, strict=False)) for row in data]  # pandas' orient="split"
        yield from _rows(rows, place, above, unread, origin)
    elif _is_row(content):
        for row in _as_rows(content, origin):
            yield place, above | {key: text for key, value in row.items() if (text := _text(value)) or key not in above}
    else:
        plain = {key: _text(value) for key, value in content.items() if not isinstance(value, list | dict)}
        own = {key: text for key, text in plain.items() if (quantity(key) or ("",))[0] in _INHERITED}
        for key, value in content.items():
            found = list(_rows(value, f"{place}, {key}", above | own, inner := list[str](), origin))
            unread += inner if found else [key] * (key not in _WRAPPING and not is_harmless(key, [_text(value)]))
            yield from found


def _row_of(place: str, row: int) -> str:
    return f"{place}, row {row + 1}"


def parse_records(content: Any, origin: str, name: str, journal: Journal) -> list[LightCurve] | None:
    """The light curves in a file's content, or None if it has no table of photometry."""
    tables, unread = dict[str, list[Row]](), list[str]()
    for place, row in _rows(content, origin, {}, unread, origin):
        tables.setdefault(place, []).append(row)
    if not tables:
        return None
    name_unread(journal, origin, unread)
    found: dict[str, list[LightCurve]] = {}
    for place, rows in tables.items():
        labels = list(dict.fromkeys(label for row in rows for label in row))
        cells = [[row.get(label, "") for row in rows] for label in labels]
        for curve in light_curves(in_own_terms(labels, cells, partial(_row_of, place), origin), origin, name, journal):
            found.setdefault(curve.snid, []).append(curve)
    return [replace(curves[0], **joined_points(curves)) for curves in found.values()]
