"""Long-format tables, one row a point: CSV in its regional forms, sncosmo's text, ECSV, and astropy tables."""

import csv
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from side.errors import SideError, listing
from side.survey.facts import light_curve
from side.survey.hosts import is_quantile, quantiles
from side.survey.journal import Journal
from side.survey.lightcurve import LABELS, LightCurve, joined_points
from side.survey.readers.columns import (
    FACTS,
    KINDS,
    TEXT,
    is_probability,
    locate,
    plain_label,
    probabilities,
    quantity,
)
from side.survey.readers.dialects import bare, dialect_of
from side.survey.readers.further import Facts, further_facts
from side.survey.readers.photometry import BLANK, kinds_in, photometry, rows_by_kind
from side.survey.readers.text import MAX_SUPERNOVAE, check_name, parse_number
from side.survey.readers.unread import is_harmless, name_unread

_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|#{3,})")
"""Such as #VALUE!, which makes a row look like a comment."""
_TO_THE_SECOND = re.compile(r"\.\d{4}")
"""A date with so many decimals tells one exposure from the next."""
_FOR_ALL_ROWS = ("zp", "zp_fluxcal", "system")


@dataclass(frozen=True)
class Columns:
    """A table's cells by quantity. `where` words the place of a row.

    Attributes:
        unknown: The columns that are not read.
        doubtful: Those of them that are not known to be harmless.
        survey: The one whose dialect it is.
        chances: The columns that may hold a classifier's probability.
        advice: What to tell the user about this table.
        commented: How many rows were commented out.
        quantiles: The columns that hold quantiles of the host's redshift.
        others: The cells of the `unknown` columns, by their labels in lower case and without punctuation.
        snana: It is one of SNANA's tables, in which -9 marks a missing value.
    """

    cells: dict[str, Sequence[str]]
    where: Callable[[int], str]
    unknown: list[str]
    doubtful: Sequence[str] = ()
    survey: str = ""
    chances: Mapping[str, Sequence[str]] = field(default_factory=dict)
    advice: Sequence[str] = ()
    commented: int = 0
    quantiles: Mapping[str, Sequence[str]] = field(default_factory=dict)
    others: Mapping[str, Sequence[str]] = field(default_factory=dict)
    snana: bool = False

    def probabilities(self, rows: Sequence[int]) -> dict[str, float]:
        """Those in one SN's rows. The first that has a number gives it."""
        return probabilities((label, cells[row]) for label, cells in self.chances.items() for row in reversed(rows))

    def facts(self, rows: Sequence[int]) -> Facts:
        """The other columns that have one value in an SN's rows, given once or repeated."""
        texts = {label: {cells[row] for row in rows} - {""} for label, cells in self.others.items()}
        return further_facts(((label, *own) for label, own in texts.items() if len(own) == 1), self.snana)  # type: ignore[misc]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) if '"' in line else None
    except csv.Error:
        cells = None
    if cells is None:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    return [cell.strip() for cell in cells]


def _records(lines: list[str], start: int, delimiter: str) -> list[tuple[int, str]]:
    """The number and text of each row from a line on. A quoted cell may hold line breaks, which become spaces."""
    found, place = [], start
    while place < len(lines):
        line, count = lines[place], 1
        if delimiter != " " and line.count('"') % 2 and line.lstrip()[0] not in "#@":
            following = (lines[later] + "\n" for later in range(place, len(lines)))
            with suppress(csv.Error):  # a quote that never closes is a part of its own line
                next(reader := csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True))
                line, count = " ".join(lines[place : place + reader.line_num]), reader.line_num
        if line.strip():
            found.append((place + 1, line))
        place += count
    return found


@lru_cache(maxsize=256)
def named_quantities(*labels: str) -> frozenset[str]:
    """The quantities that a table with these labels has. A survey's own layout always says the band."""
    dialect = dialect_of(labels)
    known = [found[0] for label in dialect.own_terms(labels) if (found := quantity(label))]
    return frozenset(known + ["band"] * bool(dialect.survey))


def find_header(lines: list[str], needed: Sequence[str], any_others: bool = False) -> tuple[int, str, list[str]] | None:
    """The index, delimiter and labels of the first line that names the needed columns. A title may stand above.

    Args:
        any_others: The other columns need not be ones that side knows.
    """
    for index, line in enumerate(lines[:200]):
        for delimiter in ",;\t| ":
            labels = _split(line.lstrip("# "), delimiter)
            dialect, known = dialect_of(labels), named_quantities(*labels)
            own = dialect.own_terms(labels)
            others = any(is_probability(label) or is_quantile(label) for label in own) or (any_others and len(own) > 1)
            enough = len(known) + others > 1 or labels[:1] == ["VARNAMES:"]
            is_header = line[:1] not in "#@" or dialect.survey or 2 * len(known) > len(labels)
            if known >= set(needed) and enough and is_header:
                return index, delimiter, labels
    return None


def parse_columns(lines: list[str], origin: str, needed: Sequence[str]) -> Columns:
    header = find_header(lines, needed) or find_header(lines, needed, any_others=True)
    if header is None:
        seen = find_header(lines, needed[:1]) or find_header(lines, needed[1:])
        others = [label for label in seen[2] if not quantity(label)] if seen else []
        cure = f"Rename the one of {listing(others, 40)} that holds it." if others else "Add a header."
        raise SideError(f"{origin}: no line names the columns {' and '.join(needed)} with their values. {cure}")
    start, delimiter, labels = header
    positions = locate(dialect_of(labels).own_terms(labels), f"{origin}, line {start + 1}")
    width = max(i for i, label in enumerate(labels) if label) + 1
    body = _records(lines, start + 1, delimiter)
    first = next((line for _, line in body if line.lstrip()[0] not in "#@"), "")
    if len(_split(first, delimiter)) < width == len(first.split()):
        delimiter = " "  # ZTF's forced photometry has commas between its names, and spaces between its values
    rows, places, commented = [], [], 0
    for number, line in body:
        cells = _split(line, delimiter)
        if line.lstrip()[0] in "#@" and not (len(cells) >= width and _SPREADSHEET_ERROR.fullmatch(cells[0])):
            cells = _split(line.lstrip("# "), delimiter)
            commented += len(cells) == len(labels) and bool(re.match(r"\d{3}", cells[positions.get("mjd", 0)]))
            continue
        if not any(cells) or cells == labels:
            continue
        if delimiter != " " and max(positions.values()) < len(cells) < width:
            cells += [""] * (width - len(cells))
        if len(cells) < width or any(cells[len(labels) :]):
            raise SideError(
                f"{origin}, line {number}: {len(cells)} values under {width} column names. Mend or remove the row."
                + (
                    " Decimal commas need semicolons between the columns."
                    if delimiter == "," and len(cells) > width
                    else ""
                )
            )
        rows.append(cells)
        places.append(number)

    def where(row: int) -> str:
        return f"{origin}, line {places[row]}"

    columns = [[row[i] for row in rows] for i in range(width)]
    numeric = {i: columns[i] for name, i in positions.items() if name not in TEXT}
    numeric |= {i: columns[i] for i in _measuring(dialect_of(labels).own_terms(labels))}
    mended = _decimal_points(numeric, where, delimiter)
    found = in_own_terms(labels[:width], [mended.get(i, column) for i, column in enumerate(columns)], where, origin)
    if delimiter == ";":  # such a table may have decimal commas
        found = replace(found, others={k: [cell.replace(",", ".") for cell in v] for k, v in found.others.items()})
    return replace(found, commented=commented, snana=labels[0] == "VARNAMES:")


def _measuring(labels: Sequence[str]) -> dict[int, str]:
    """The quantity of each column that holds a measurement or its error, by position. The best names come first."""
    known = sorted((found[1], i, found[0]) for i, label in enumerate(labels) if (found := quantity(label)))
    return {i: name for _, i, name in known if name.removesuffix("_err") in KINDS}


def in_own_terms(
    labels: Sequence[str], columns: Sequence[list[str]], where: Callable[[int], str], origin: str
) -> Columns:
    """A table's columns by quantity, through the dialect that it is in."""
    dialect, plain = dialect_of(labels), dict(zip(map(bare, labels), columns, strict=True))
    own = dialect.own_terms(labels)
    cells: dict[str, Sequence[str]] = {name: columns[i] for name, i in locate(own, origin).items()}
    for i, name in _measuring(own).items():  # a broker may give some rows a magpsf, and the others a mag
        if columns[i] is not cells[name]:
            both = zip(cells[name], columns[i], strict=True)
            cells[name] = [later if first.lower() in BLANK else first for first, later in both]
    cells |= dialect.further_columns(plain)
    pairs = [(label, column) for label, column in zip(own, columns, strict=True) if label not in ("", "VARNAMES:")]
    chances = {label: column for label, column in pairs if is_probability(label)}
    by_percentile = {label: column for label, column in pairs if is_quantile(label)}
    unknown = [label for label, _ in pairs if not quantity(label) and label not in chances | by_percentile]
    doubtful = [label for label, column in pairs if not is_harmless(label, column, cells.get("band"))]
    advice = [text] if (text := dialect.advice(set(plain))) else []
    names = cells.get("snid", ())
    if "mjd" in cells and len(set(names)) == len(names) > 2:
        label = labels[locate(own, origin)["snid"]]
        advice.append(f"The column {label} differs in every row, so it is not taken for the SN's name.")
        del cells["snid"]
    others = {plain_label(label): column for label, column in pairs if label in unknown}
    return Columns(cells, where, unknown, doubtful, dialect.survey, chances, advice, 0, by_percentile, others)


def _decimal_points(table: dict[int, list[str]], where: Callable[[int], str], delimiter: str) -> dict[int, list[str]]:
    """Turn decimal commas into points, unless a comma could also separate thousands."""
    commas = [(row, cell) for column in table.values() for row, cell in enumerate(column) if "," in cell]
    if not commas:
        return {}
    points = any("." in cell for column in table.values() for cell in column)
    if points or (delimiter != ";" and all(re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", cell) for _, cell in commas)):
        row, cell = commas[0]
        raise SideError(
            f"{where(row)}: the comma in {cell!r} could mark decimals or thousands. Save the table with one decimal"
            " mark throughout, and no thousands separators."
        )
    return {name: [cell.replace(",", ".") for cell in column] for name, column in table.items()}


def row_facts(columns: Columns, rows: Sequence[int]) -> dict[str, Any]:
    """The per-SN quantities in one SN's rows. They may be filled in once or repeated, but must agree."""
    facts: dict[str, Any] = {name: columns.cells[name][rows[0]] for name in LABELS if name in columns.cells}
    for name in ("ra", "dec"):
        with suppress(KeyError, ValueError):  # they may differ a little by row, and whatever needs them says so
            facts[name] = float(columns.cells[name][rows[0]])
    for name in (name for name in FACTS if name in columns.cells):
        texts = {columns.cells[name][row]: row for row in reversed(rows)}
        for text, row in sorted(texts.items(), key=lambda item: item[1]):
            if text.lower() not in BLANK:
                value = parse_number(text, columns.where(row), name)
                if facts.setdefault(name, value) != value:
                    raise SideError(f"{columns.where(row)}: {name} is {value}, but was {facts[name]} above. Keep one.")
    pairs = ((label, cells[row]) for label, cells in columns.quantiles.items() for row in reversed(rows))
    return facts | quantiles(pairs, columns.where(rows[0]))


def rows_by_name(columns: Columns) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for row, name in enumerate(columns.cells["snid"]):
        groups.setdefault(name, []).append(row)
    return {check_name(name, columns.where(rows[0])): rows for name, rows in groups.items()}


def light_curves(
    columns: Columns, origin: str, name: str, journal: Journal, meta: Mapping[str, Any] | None = None
) -> list[LightCurve]:
    """One light curve for each name in the table. With no column of names, the table is one SN, called `name`.

    Args:
        meta: The file's own keys and values, which hold for all of its rows.
    """
    known = {found[0]: str(value) for key, value in (meta or {}).items() if (found := quantity(str(key)))}
    facts = known | {key: parse_number(text, origin, key) for key, text in known.items() if key in FACTS}
    facts = {key: value for key, value in facts.items() if key in (*FACTS, *LABELS)}
    with suppress(KeyError, ValueError):
        facts |= {name: float(known[name]) for name in ("ra", "dec")}
    header, name = {key: known[key] for key in _FOR_ALL_ROWS if key in known}, known.get("snid", name)
    doubtful = [str(key) for key, value in (meta or {}).items() if not is_harmless(str(key), [value])]
    name_unread(journal, origin, [*doubtful, *columns.doubtful])
    journal.warnings += [f"{origin}: {text}" for text in columns.advice]
    journal.points_left_out["commented out"] += columns.commented
    count = len(next(iter(columns.cells.values()), ()))
    if not count:
        raise SideError(f"{origin} has no rows of photometry. Add some, or remove the file.")
    if "depth" in columns.cells and not (columns.cells.keys() & KINDS or columns.doubtful):
        journal.points_left_out["upper limits"] += count  # a broker's own table of non-detections
        return []
    groups = rows_by_name(columns) if "snid" in columns.cells else {check_name(name, origin): list(range(count))}
    if len(groups) > MAX_SUPERNOVAE:
        raise SideError(f"{origin} has more than the limit of {MAX_SUPERNOVAE:,} SNe. Analyse a part of them.")
    try:  # a missing column is one problem, not many
        photometry(dict.fromkeys(columns.cells, ()), columns.where, origin, header)
    except SideError as error:
        raise SideError(
            f"{error}" + f" Not recognised: {listing(columns.unknown, 40)}." * bool(columns.unknown)
        ) from None

    is_ztf = all(label.lower().startswith("ztf") for label in columns.cells["band"])
    survey = columns.survey or ("ZTF" if is_ztf else "")
    timed = any(map(_TO_THE_SECOND.search, columns.cells["mjd"]))

    def of_kind(snid: str, rows: list[int], kind: str) -> LightCurve:
        unread = {*FACTS, *kinds_in(columns.cells)} - {kind}
        own = {key: [cells[row] for row in rows] for key, cells in columns.cells.items() if key not in unread}
        points = photometry(own, lambda row: columns.where(rows[row]), origin, header)
        points["marks"]["timed"] = np.full(len(rows), timed)
        return LightCurve(snid, **points)

    def one(snid: str, rows: list[int]) -> LightCurve:
        measuring = {key: [cells[row] for row in rows] for key, cells in columns.cells.items() if key.startswith(KINDS)}
        kinds = rows_by_kind(measuring)
        points = joined_points([of_kind(snid, [rows[n] for n in own], kind) for kind, own in kinds.items()])
        chances = probabilities((str(k), v) for k, v in (meta or {}).items()) | columns.probabilities(rows)
        further = further_facts((str(k), v) for k, v in (meta or {}).items()) | columns.facts(rows)
        labels: dict[str, Any] = {"origin": origin, "survey": survey, "probabilities": chances, "facts": further}
        return light_curve(snid, points, facts | row_facts(columns, rows), **labels)

    curves = []
    for snid, rows in groups.items():
        with journal.catching():
            curves.append(one(snid, rows))
    return curves


def parse_table(lines: list[str], origin: str, name: str, journal: Journal) -> list[LightCurve]:
    """Delimited text. In sncosmo's form, lines such as `@z 0.03` come first."""
    pairs = [line.strip()[1:].split(None, 1) for line in lines if line.lstrip()[:1] == "@"]
    meta = {pair[0]: pair[1] for pair in pairs if len(pair) == 2}
    return light_curves(parse_columns(lines, origin, ["mjd", "band"]), origin, name, journal, meta)


def parse_ecsv(lines: list[str], origin: str, name: str, journal: Journal) -> list[LightCurve]:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read([line for line in lines if line.strip()], format="ascii.ecsv")
    except Exception as error:  # astropy raises many types for a damaged file
        raise SideError(f"{origin} is not valid ECSV ({' '.join(str(error).split())[:200]}). Write it again.") from None
    return from_astropy(table, origin, name, journal)


def as_astropy(table: Any) -> Any:
    """A table in memory as astropy's. A DataFrame's `attrs` become its `meta`, and a named index becomes a column."""
    from astropy.table import Table

    if isinstance(table, Table):
        return table
    if hasattr(table, "attrs") and hasattr(table, "reset_index"):
        frame = table.reset_index(drop=not any(table.index.names))
        columns = {str(k): np.ma.masked_array(own.to_numpy(), own.isna().to_numpy()) for k, own in frame.items()}
        return Table(columns, meta=dict(table.attrs))
    try:
        if isinstance(table, Mapping) or getattr(table, "dtype", np.dtype(int)).names:
            return Table(table)
    except (TypeError, ValueError) as error:
        raise SideError(f"The columns do not make a table ({error}). Give each one value for every point.") from None
    raise SideError(f"A {type(table).__name__} is no survey. Give a path, or an astropy or pandas table of photometry.")


def from_astropy(table: Any, origin: str, name: str, journal: Journal) -> list[LightCurve]:
    """Light curves from an astropy table. Its `meta` may hold per-SN quantities, and a flux in janskys needs no zp."""
    columns = {label: table[label] for label in table.colnames}
    labels = {key: table.colnames[i] for key, i in locate(table.colnames, origin).items()}
    if hasattr(time := columns.get(labels.get("mjd", "")), "mjd"):
        columns[labels["mjd"]] = time.mjd  # type: ignore[union-attr]
    unit = getattr(columns.get(labels.get("flux", "")), "unit", None)
    if unit is not None and unit.is_equivalent("Jy") and "flux_err" in labels and "fluxcal" not in labels:
        for key in ("flux", "flux_err"):
            column = columns.pop(labels[key])
            own = getattr(column, "unit", None) or unit
            if not own.is_equivalent("Jy"):
                raise SideError(f"{origin}: the flux is in {unit} and its error in {own}. Use one unit.")
            columns[key.replace("flux", "flux_jy")] = column.value * own.to("Jy")
    elif unit is not None and unit.physical_type != "dimensionless" and str(unit) not in ("adu", "ct", "electron"):
        raise SideError(f"{origin}: a flux in {unit} is not understood. Give it in janskys, or with no unit and a zp.")
    if str(getattr(columns.get(labels.get("mag", "")), "unit", "")) == "mag(AB)" and "system" not in labels:
        columns["magsys"] = np.full(len(table), "ab")
    for key, usual in (("mjd", ("d",)), ("mag", ("mag", "mag(AB)")), ("mag_err", ("mag", "mag(AB)"))):
        if (unit := getattr(columns.get(labels.get(key, "")), "unit", None)) is not None and str(unit) not in (
            "",
            *usual,
        ):
            raise SideError(f"{origin}: {labels[key]} is in {unit}, which is not understood. Give it in {usual[0]}.")

    def text(column: Any) -> list[str]:
        values = (column if isinstance(column, np.ma.MaskedArray) else np.asarray(column)).tolist()
        values = [getattr(v, "name", v) for v in values]  # sncosmo's bands and systems may be objects
        return [
            "" if v is None else (v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip()
            for v in values
        ]

    found = in_own_terms(
        list(columns), list(map(text, columns.values())), lambda row: f"{origin}, row {row + 1}", origin
    )
    return light_curves(found, origin, name, journal, table.meta)
