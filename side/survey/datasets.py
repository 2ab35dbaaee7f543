"""Surveys of real photometry: a user's own, and the public samples."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from side.errors import SideError
from side.survey.bands import Band
from side.survey.download import fetch
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve
from side.survey.overrides import apply_overrides
from side.survey.readers.discover import read_file, read_path
from side.survey.readers.table import from_astropy
from side.survey.source import Source
from side.survey.survey import Survey

_FOUNDATION = "Foundation_DR1_"


@dataclass(frozen=True, kw_only=True)
class Files(Source):
    """A user's light curves, in any supported format: a folder, a .LIST, a file, or a list of those."""

    path: str | Path | Sequence[str] | None = None

    def read(self, journal: Journal) -> list[LightCurve]:
        if self.path is None or self.path == "":
            raise SideError("survey.path is not set. Add survey.path=PATH, naming a folder, a .LIST or a file.")
        paths = self.path if isinstance(self.path, list | tuple) else [self.path]
        skip = [Path(file).expanduser() for file in (*self.override_tables, self.filters, self.kcor) if file]
        return [curve for path in paths for curve in read_path(Path(str(path)).expanduser(), journal, skip)]


@dataclass(frozen=True, kw_only=True)
class Table(Source):
    """An astropy table with one row a point."""

    table: Any

    def read(self, journal: Journal) -> list[LightCurve]:
        return from_astropy(self.table, "the table", "SN", journal)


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
