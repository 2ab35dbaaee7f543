"""The per-SN table whose values replace those in the light-curve files."""

from dataclasses import replace
from pathlib import Path

from side.errors import SideError, listing
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve
from side.survey.readers.columns import FACTS, known_facts
from side.survey.readers.table import parse_columns, row_facts, rows_by_name
from side.survey.readers.text import read_lines


def apply_overrides(path: Path, curves: list[LightCurve], journal: Journal, strict: bool = True) -> list[LightCurve]:
    """Replace peaks, redshifts, MWEBV and host masses. A blank cell keeps the file's value.

    Args:
        strict: Warn of columns that are not used.
    """
    columns = parse_columns(read_lines(path), str(path), ["snid"])
    if not columns.cells.keys() & set(FACTS):
        raise SideError(f"{path} overrides nothing. Add a column: {', '.join(FACTS)}.")
    if "vpec" in columns.cells and "z_cmb" not in columns.cells:
        raise SideError(f"{path}: a vpec column corrects a z_cmb column. Add that, or give z_c itself.")
    if strict and columns.unknown:
        journal.warnings.append(f"{path}: the columns {listing(columns.unknown)} are not used.")
    table = {snid: known_facts(row_facts(columns, rows)) for snid, rows in rows_by_name(columns).items()}
    if absent := sorted(table.keys() - {curve.snid for curve in curves}):
        journal.warnings.append(f"{path} names SNe that have no light curve: {listing(absent)}.")
    return [replace(curve, **table.get(curve.snid, {})) for curve in curves]  # type: ignore[arg-type]
