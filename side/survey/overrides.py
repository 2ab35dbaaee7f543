"""Per-SN tables whose values replace those in the light-curve files."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

from side.errors import SideError, listing
from side.survey.duplicates import name_key
from side.survey.facts import corrected, known_facts
from side.survey.hosts import lacks_spectrum, with_new_host
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve
from side.survey.readers.columns import FACTS, resembles_quantity
from side.survey.readers.table import Columns, parse_columns, row_facts, rows_by_name
from side.survey.readers.text import read_lines
from side.survey.survey import Survey

SURVEY_IDS = {
    "SDSS": 1, "SNLS": 4, "CSP": 5, "DES": 10, "PS1MD": 15, "ASASSN": 18, "LOWZ": 50, "KAIT": 51, "SWIFT": 56,
    "KAITM": 57, "CFA1": 61, "CFA2": 62, "CFA3S": 63, "CFA3K": 64, "CFA4P1": 65, "CFA4P2": 66, "HST": 100,
    "SNAP": 101, "CANDELS": 106, "FOUNDATION": 150,
}  # fmt: skip
"""SNANA's IDSURVEY for each SURVEY key, or for the subsurvey in its brackets."""
_OF_POINTS = ("z", "z_c", "mwebv", "peak_mjd")
"""The values that decided which points a stored survey kept, and what its network was trained for."""


def overridden(curve: LightCurve, raw: dict[str, Any], use_vpec: bool = True) -> LightCurve:
    """The curve with these values. z_c follows a new z_cmb or VPEC, with the other of the two as it was."""
    facts = known_facts(raw)
    if raw.get("vpec_err", -1) >= 0:
        facts.setdefault("sigma_pec", raw["vpec_err"])
    if not use_vpec:
        facts.pop("vpec", None)
    # A redshift that only repeats the file's is no new one. A new one is judged by its own error.
    host: dict[str, Any] = {
        name: facts[name] for name in ("photo_z", "photo_z_err", "photo_z_quantiles") if name in facts
    }
    given = facts.keys() & {"z", "z_c", "z_cmb"}
    if host and "z_err" not in facts and all(facts[name] == getattr(curve, name) for name in given):
        curve, facts = with_new_host(curve, host), {k: v for k, v in facts.items() if k not in given}
    elif given and lacks_spectrum(curve):
        curve = replace(curve, z_source="", z_err=0.0)
    if "photo_z" in facts:
        curve = replace(curve, photo_z_quantiles=None)
    curve = replace(curve, **facts, vpec_sign=1 if facts.keys() & {"vpec", "z_c"} else curve.vpec_sign)
    if "z_c" in facts or not facts.keys() & {"z_cmb", "vpec"}:
        return curve
    return curve if curve.z_cmb is None else replace(curve, z_c=corrected(curve.z_cmb, curve.vpec))


def _own_rows(columns: Columns, rows: list[int], curve: LightCurve) -> list[int]:
    """A table with IDSURVEY has a row for each survey that saw an SN. The curve's own is taken, or the first."""
    if "survey_id" not in columns.cells:
        return rows
    wanted = str(SURVEY_IDS.get(curve.survey.upper().rstrip(")").rpartition("(")[2]))
    return [next((row for row in rows if columns.cells["survey_id"][row] == wanted), rows[0])]


def apply_overrides(
    path: Path,
    curves: list[LightCurve],
    journal: Journal,
    strict: bool = True,
    use_vpec: bool = True,
    alone: bool = True,
) -> list[LightCurve]:
    """Replace peaks, redshifts, velocities, MWEBV, positions, hosts and other facts. A blank cell changes nothing.

    Args:
        strict: Name the columns that are only kept as facts.
        alone: No other table is given, so one with nothing to use is an error.
    """
    columns = parse_columns(read_lines(path), str(path), ["snid"])
    if (
        alone
        and columns.cells.keys() <= {"snid", "survey_id"}
        and not (columns.chances or columns.quantiles or columns.others)
    ):
        raise SideError(f"{path} overrides nothing. Add a column: {', '.join(FACTS)}, host, ra, dec or any fact.")
    if strict and columns.unknown:
        if doubtful := [label for label in columns.unknown if resembles_quantity(label)]:
            journal.warnings.append(f"{path}: the columns {listing(doubtful, 40)} are not used, except as facts.")
        journal.notes.append(f"{path}: {listing(columns.unknown)} are kept as facts, for effects=[covariates]")
    if "z_total_err" in columns.cells:
        journal.warnings.append(
            f"{path}: zHDerr already holds the peculiar velocity, so survey.sigma_pec is not added."
        )
    table, own = rows_by_name(columns), {curve.snid for curve in curves}
    near = {name_key(name): name for name in table if name not in own}
    used, found = set(), []
    for curve in curves:
        name = curve.snid if curve.snid in table else near.get(name_key(curve.snid)) or near.get(name_key(curve.iauc))
        if name is not None:
            used.add(name)
            rows = _own_rows(columns, table[name], curve)
            curve = overridden(curve, row_facts(columns, rows), use_vpec)
            chances, facts = curve.probabilities | columns.probabilities(rows), curve.facts | columns.facts(rows)
            curve = replace(curve, probabilities=chances, facts=facts)
        found.append(curve)
    if absent := sorted(table.keys() - used):
        journal.warnings.append(f"{path} names SNe that have no light curve: {listing(absent)}.")
    return found


def with_more_facts(survey: Survey, tables: list[str]) -> Survey:
    """A stored survey with the facts, hosts and coordinates of further tables. Their other values are not taken."""
    curves, journal = list(survey.curves), copy.deepcopy(survey.journal)
    for table in tables:
        changed = apply_overrides(Path(table).expanduser(), curves, journal, alone=len(tables) == 1)
        pairs = list(zip(curves, changed, strict=True))
        if moved := [
            name for name in _OF_POINTS if any(getattr(old, name) != getattr(new, name) for old, new in pairs)
        ]:
            journal.warnings.append(
                f"{table}: a refit keeps the run's {listing(moved)}. Use side.train to change them."
            )
        taken = ("facts", "probabilities", "host_logmass", "host", "ra", "dec")
        curves = [replace(old, **{name: getattr(new, name) for name in taken}) for old, new in pairs]
    return replace(survey, curves=tuple(curves), journal=journal)
