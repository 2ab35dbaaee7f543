"""Surveys of real photometry: a user's own, and the public samples."""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from side.errors import SideError, number
from side.survey.bands import Band, BandLibrary
from side.survey.download import fetch
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve
from side.survey.naming import by_full_name
from side.survey.overrides import apply_overrides, overridden
from side.survey.readers.columns import locate
from side.survey.readers.discover import read_file, read_path
from side.survey.readers.table import as_astropy, from_astropy
from side.survey.readers.text import check_name
from side.survey.source import Source
from side.survey.survey import Survey

_FOUNDATION = "Foundation_DR1_"
OWN_FACTS = {"z": (1e-5, 10), "z_c": (1e-5, 10), "z_err": (0, 1), "mwebv": (0, 10), "peak_mjd": (1e-9, 3e6)}
OWN_FACTS |= {"host_logmass": (1, 19)}
"""What a caller may say of a single SN, with the range of each."""


def _with_facts(curves: list[LightCurve], facts: Mapping[str, Any]) -> list[LightCurve]:
    """A single SN with a caller's `OWN_FACTS`, and with its name under `snid`."""
    given = {
        key: number(key, np.asarray(value).tolist(), *OWN_FACTS[key]) for key, value in facts.items() if key != "snid"
    }
    if len({curve.snid for curve in curves}) > 1:
        for key in given:
            raise SideError(f"{key} describes one SN, and there are several. Give it as a column, or in overrides.")
        return curves
    if given.keys() & {"z", "z_c"}:  # a redshift of the file's would otherwise outlive the new one
        curves = [replace(curve, z=None, z_c=None, z_cmb=None, z_spec=None, z_source="") for curve in curves]
        given = {"z": given.get("z_c", 0), "z_c": given.get("z", 0)} | given
    named = [replace(curve, snid=check_name(str(facts.get("snid", curve.snid)), "name")) for curve in curves]
    return [overridden(curve, given) for curve in named] if facts else curves


@dataclass(frozen=True, kw_only=True)
class Files(Source):
    """A user's light curves, in any supported format: a folder, a .LIST, a file, or a list of those."""

    path: str | Path | Sequence[str | Path] | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)

    def read(self, journal: Journal) -> list[LightCurve]:
        if self.path is None or self.path == "":
            raise SideError("survey.path is not set. Add survey.path=PATH, naming a folder, a .LIST or a file.")
        paths = self.path if isinstance(self.path, list | tuple) else [self.path]
        skip = [Path(file).expanduser() for file in (*self.override_tables, self.filters, self.kcor) if file]
        curves = [curve for path in paths for curve in read_path(Path(str(path)).expanduser(), journal, skip)]
        return _with_facts(curves, self.facts)


@dataclass(frozen=True, kw_only=True)
class Table(Source):
    """A table with one row a point: astropy's, sncosmo's, a pandas DataFrame, or a dictionary of columns."""

    table: Any
    facts: Mapping[str, Any] = field(default_factory=dict)

    def library(self) -> BandLibrary:
        """With sncosmo's curve for any band that side does not know, if the caller has imported sncosmo."""
        library, table = super().library(), as_astropy(self.table)
        column = locate(table.colnames, "the table").get("band")
        if (sncosmo := sys.modules.get("sncosmo")) is None or column is None:
            return library
        known = {*library.names, *self.exclude_bands, *(self.band_map if isinstance(self.band_map, Mapping) else ())}
        for band in dict.fromkeys(np.asarray(table.columns[column]).tolist()):
            name = band.decode(errors="replace") if isinstance(band, bytes) else str(getattr(band, "name", band))
            if name not in known and by_full_name(name) is None:
                try:
                    found = band if hasattr(band, "wave") else sncosmo.get_bandpass(name)
                except (
                    Exception
                ):  # sncosmo raises this very class. The band is then reported with the other unknown ones
                    continue
                library.add(name, found.wave, found.trans)
                library.warnings.append(f"{name} is not one of side's filters, so its curve is sncosmo's.")
        return library

    def read(self, journal: Journal) -> list[LightCurve]:
        return _with_facts(from_astropy(as_astropy(self.table), "the table", "SN", journal), self.facts)


@dataclass(frozen=True, kw_only=True)
class Published(Source):
    """A public sample.

    Attributes:
        dataset: Its folder in assets/sources.tsv.
        meta: Its table of peak dates and flow-corrected redshifts, if any.
        masses: Another data set, whose host masses are taken when `need_masses` is set.
        exact_redshifts: Take z_c = z with no error, as the paper's mock does.
    """

    curated = True
    dataset: str
    meta: str | None = None
    masses: str | None = None
    exact_redshifts: bool = False

    def survey_of(self, curves: list[LightCurve], bands: Mapping[str, Band], journal: Journal) -> Survey:
        """A public sample is one survey, although some of its files may have come through a compilation."""
        usual = Counter(curve.survey for curve in curves).most_common(1)
        return super().survey_of([replace(curve, survey=usual[0][0]) for curve in curves], bands, journal)

    def read(self, journal: Journal) -> list[LightCurve]:
        paths = fetch(self.dataset)
        curves = [curve for path in paths if path.suffix.lower() == ".dat" for curve in read_file(path, journal)]
        for path in (path for path in paths if path.name.startswith(_FOUNDATION)):
            # Named as in the meta table: the SNID inside AT2016ajl's file lacks its last letter.
            curves += [replace(curve, snid=path.stem.removeprefix(_FOUNDATION)) for curve in read_file(path, journal)]
        curves.sort(key=lambda curve: curve.snid)
        if self.meta is not None:
            curves = [replace(curve, vpec=None) for curve in curves]  # the table's redshifts are already corrected
            curves = apply_overrides(paths[0].with_name(self.meta), curves, journal, strict=False)
        if self.masses is not None and self.need_masses:
            known = {curve.snid: curve.host_logmass for curve in Published(dataset=self.masses).read(Journal())}
            curves = [replace(curve, host_logmass=known.get(curve.snid)) for curve in curves]
        return [replace(curve, z_c=curve.z, z_err=0.0) for curve in curves] if self.exact_redshifts else curves
