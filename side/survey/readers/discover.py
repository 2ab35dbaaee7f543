"""Finds the files under a path, and gives each to the reader of its format."""

import re
from collections.abc import Collection
from pathlib import Path

from side.errors import SideError, listing
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve
from side.survey.readers.ignore import apply_ignore
from side.survey.readers.records import parse_records, read_json_records, read_parquet_records
from side.survey.readers.snana_fits import read_snana_fits
from side.survey.readers.snana_text import parse_snana
from side.survey.readers.snoopy import parse_snoopy
from side.survey.readers.table import find_header, parse_ecsv, parse_table
from side.survey.readers.text import MAX_SUPERNOVAE, read_lines

_RECORDS = dict.fromkeys((".json", ".jsonl", ".ndjson"), read_json_records)
_RECORDS |= dict.fromkeys((".parquet", ".pq"), read_parquet_records)
_TEXT_SUFFIXES = (".dat", ".txt", ".text", ".snana", ".snpy", ".csv", ".tsv", ".ecsv", ".list", ".lc")
_DATA_SUFFIXES = (*_TEXT_SUFFIXES, ".fits", *_RECORDS)
_ONE_CELL = re.compile(r'"[^"]*"')
"""A spreadsheet takes a line of values between spaces for one cell, and may quote it."""


class UnknownFormat(SideError):
    """A file that does not look like photometry of any kind."""


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_file(path: Path, journal: Journal) -> list[LightCurve]:
    """The light curves in one file. Text formats are told apart by content, not by name."""
    curves = []
    for curve in _parse(path, journal):
        with journal.catching():
            if not journal.lenient:
                curve.raise_faults()
            curves.append(curve)
    return curves


def _parse(path: Path, journal: Journal) -> list[LightCurve]:
    if _suffix(path) == ".fits":
        if not re.search(r"(?i)(head|phot)\.fits(\.gz)?$", path.name):
            raise UnknownFormat(
                f"{path}: SNANA FITS comes as NAME_HEAD.FITS and NAME_PHOT.FITS. A kcor file goes in survey.kcor."
            )
        return read_snana_fits(path, journal)
    origin, name = str(path), Path(path.name.removesuffix(".gz")).stem.removesuffix("_lc")
    if _suffix(path) in _RECORDS:
        if (curves := parse_records(_RECORDS[_suffix(path)](path), origin, name, journal)) is None:
            raise UnknownFormat(f"{path} has no records with both a date and a band. Call those MJD and BAND.")
        return curves
    lines = [line[1:-1] if _ONE_CELL.fullmatch(line) else line for line in read_lines(path)]
    if _is_salt2(lines):
        raise SideError(f"{path} is in SALT2's own format, which is not supported. Convert it with sncosmo.write_lc.")
    starts = [line.lstrip()[:24].upper() for line in lines[:2000]]
    if any(start.startswith("# %ECSV") for start in starts[:5]):
        return parse_ecsv(lines, origin, name, journal)
    if any(start.startswith(("SNID:", "OBS:", "VARLIST")) for start in starts):
        return [parse_snana(lines, origin, journal)]
    if any(re.fullmatch(r"FILTER\s+\S+\s*", start) for start in starts[:50]):
        return [parse_snoopy(lines, origin)]
    if find_header(lines, ["mjd"]) or find_header(lines, ["band"]):
        return parse_table(lines, origin, name, journal)
    raise UnknownFormat(
        f"{path} is not SNANA text (no SNID: line), SNooPy text (no filter line) or a table (no header with MJD and"
        " BAND). Convert it to one of them."
    )


def _is_salt2(lines: list[str]) -> bool:
    return any(line.strip().lower() == "#end" for line in lines[:200]) and any(line[:1] == "@" for line in lines[:200])


def _lists(path: Path, entries: list[Path], journal: Journal) -> list[Path]:
    """The lists to follow: the one given, or the one named after the folder, or all if none repeats another."""
    given = entries if path.is_dir() else [path]
    lists = [file for file in given if _suffix(file) == ".list" and not _is_salt2(read_lines(file))]
    if len(lists) < 2:
        return lists
    if own := [file for file in lists if file.name.lower().partition(".list")[0] == path.resolve().name.lower()]:
        others = listing([file.name for file in lists if file != own[0]])
        journal.warnings.append(f"{path} has several lists. {own[0].name} is followed, and not {others}.")
        return own[:1]
    files = [file for listed in lists for file in _listed(listed)]
    if len(set(files)) < len(files) or not all(file.exists() for file in files):
        raise SideError(f"{path} has several lists: {listing([file.name for file in lists])}. Give one as survey.path.")
    return lists


def read_path(path: Path, journal: Journal, skip: Collection[Path] = ()) -> list[LightCurve]:
    """The light curves in a file, in a .LIST or under a folder, less the rows that .IGNORE files name.

    Args:
        skip: Files in the folder that are known not to be photometry, such as the override table.
    """
    if not path.exists():
        raise SideError(f"survey.path: {path} does not exist. Give a folder, a .LIST file or a file of light curves.")
    folder = path if path.is_dir() else path.parent
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    if lists := _lists(path, entries, journal):
        curves = _read_files(list(dict.fromkeys(file for listed in lists for file in _listed(listed))), journal)
    elif path.is_dir():
        curves = _read_folder(entries, journal, skip)
    else:
        curves = _read_files([path], journal)
    for ignore in (entry for entry in entries if _suffix(entry) == ".ignore"):
        with journal.catching():
            curves = apply_ignore(ignore, curves, journal)
    return curves


def _read_folder(entries: list[Path], journal: Journal, skip: Collection[Path]) -> list[LightCurve]:
    """Without a .LIST, everything that looks like photometry is read, and the rest is named."""
    skipped = {file.resolve() for file in skip}
    files = [e for e in entries if not e.is_dir() and not (skipped and e.resolve() in skipped)]
    strays = [file.name for file in files if _suffix(file) not in (*_DATA_SUFFIXES, ".ignore", ".readme")]
    files = [f for f in files if _suffix(f) in _DATA_SUFFIXES and not re.search(r"(?i)phot\.fits(\.gz)?$", f.name)]
    curves = _read_files(files, journal, strays)
    for child in (entry for entry in entries if entry.is_dir()):
        if child.is_symlink() and child.parent.resolve().is_relative_to(child.resolve()):
            strays.append(child.name)  # a link back up the tree
        else:
            curves += read_path(child, journal, skip)
    if strays:
        journal.warnings.append(f"Not read, as they are not light curves: {listing(strays)} in {entries[0].parent}.")
    return curves


def _read_files(files: list[Path], journal: Journal, strays: list[str] | None = None) -> list[LightCurve]:
    if len(files) > MAX_SUPERNOVAE:
        raise SideError(f"survey.path has more than the limit of {MAX_SUPERNOVAE:,} files. Analyse a part of them.")
    curves = []
    for file in files:
        with journal.catching():
            try:
                curves += read_file(file, journal)
            except UnknownFormat:
                if strays is None:
                    raise
                strays.append(file.name)
    return curves


def _listed(path: Path) -> list[Path]:
    """The files that a .LIST names. Each may have been zipped since."""
    files = [path.parent / name for line in read_lines(path) if (name := line.partition("#")[0].strip())]
    return [zipped if not file.exists() and (zipped := Path(f"{file}.gz")).exists() else file for file in files]
