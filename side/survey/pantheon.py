"""The light curves of Pantheon+ (Scolnic et al. 2022), each sample with its own calibration (Brout et al. 2022)."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from side.errors import SideError, choice, listing, suggest
from side.survey import dovekie, megacam
from side.survey.bands import BandLibrary
from side.survey.covariance import read_covariance
from side.survey.download import fetch, registry
from side.survey.joint import Joint
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve
from side.survey.overrides import SURVEY_IDS, overridden
from side.survey.readers.discover import read_path
from side.survey.readers.table import parse_columns, row_facts
from side.survey.readers.text import read_lines
from side.survey.source import Source
from side.survey.survey import Survey

DATASET, TABLE, COVARIANCE = "pantheon_plus", "Pantheon+SH0ES.dat", "FRAGILISTIC_COVARIANCE.npz"


class Sample(NamedTuple):
    """Where a sample is, and what it is called elsewhere.

    Attributes:
        ids: Its IDSURVEY in the release's table.
        offsets: Each band letter's label in the calibration's covariance.
        left_out: Bands of its files that are not its own, or for which the kcor file has no true curve.
    """

    folder: str
    kcor: str
    ids: tuple[int, ...]
    offsets: dict[str, str]
    left_out: Sequence[str] = ()


def _labels(*runs: tuple[str, str, str]) -> dict[str, str]:
    return {
        letter: f"{system} {band}"
        for system, letters, bands in runs
        for letter, band in zip(letters, bands, strict=True)
    }


def _griz(system: str) -> dict[str, str]:
    return _labels((system, "griz", "griz"))


def _kait(paper: str, *cameras: tuple[str, str]) -> dict[str, str]:
    shared = (("KAIT3", "ABCD"), ("KAIT4", "EFGH"), ("NICKEL1", "IJKL"), ("NICKEL2", "MNOP"))
    return _labels(*((f"{camera} {paper}", letters, "BVRI") for camera, letters in (*shared, *cameras)))


_WITH_EFFICIENCY = ("foundation", "des", "ps1md")
_CSP = _labels(("CSPDR3", "griB", "griB")) | dict.fromkeys("Vmno", "CSPDR3 V")
_CFA = _labels(
    ("CFA3S", "bcde", "BVRI"), ("CFA3K", "ghij", "BVri"), ("CFA4 p1", "lmno", "BVri"), ("CFA4 p2", "pqrs", "BVri")
)
_ASASSN = _labels(("CNIa0.2 LCO", "abcd", "BVir"), ("CNIa0.2 RP", "ghij", "BirV"))
_NOT_SDSS = [f"CFA3K-{band}" for band in ("U/f", "B/h", "V/j", "r/k", "i/l")]
_NOT_SDSS += [f"CSP-{band}" for band in ("u/t", "B/u", "o/v", "g/A", "r/L", "i/C")]
"""A few of SDSS's files also hold other surveys' points, which those samples have."""
SAMPLES = {
    "foundation": Sample("Foundation_DJ17", "Foundation_v6_1", (150,), _griz("newPS1")),
    "des": Sample("DES3YR_DES_COMBINED_TEXT", "DES_3yr_v6_1", (10,), _griz("DES3YR")),
    "ps1md": Sample("Pantheon_PS1MD", "PS1_v6_1", (15,), _griz("oldPS1")),
    "snls": Sample("JLA2014_SNLS_DS17", "SNLS_v6_1", (4,), _griz("SNLS")),
    "csp": Sample("CSPDR3_anthony", "CSPDR3_v6_1", (5,), _CSP),
    "csp2": Sample("CSP_data2", "CSPDR3_v6_1", (5,), _CSP),
    "cfa3": Sample("CfA3_DJ20", "PS1_CFA_COMBINED_v6_1", (63, 64), _CFA),
    "cfa124": Sample("PS1_LOWZ_COMBINED_TEXT_DS17", "PS1_CFA_COMBINED_v6_1", (61, 62, 65, 66), _CFA),
    "loss1": Sample("KAIT_DS15", "KAIT_Mo_v6_1", (57,), _kait("Ganesh", ("KAIT1", "abcd"), ("KAIT2", "efgh"))),
    "loss2": Sample("LOSS", "KAIT_Stahl_v6_1", (51,), _kait("Stahl")),
    "swift": Sample("SWIFT", "SWIFT_v6_1", (56,), _labels(("SWIFT", "BV", "BV")), tuple("NWX")),
    "asassn": Sample("ASASSN", "ASASSN_v6_1", (18,), _ASASSN),
    "lowz": Sample("PS1s_LOWZ_JRK07_NOCFA_DS15", "Land2", (50,), {}),
    "hst": Sample("PS1_HST_COMBINED_TEXT_DS17", "PS1_HST_COMBINED_ADAMRECAL", (100, 101, 106), {}),
    "sdss": Sample("SALT3TRAIN_PanPlus_SDSS", "SDSS_v6_1", (1,), _griz("SDSS"), ("SDSS-u", *_NOT_SDSS)),
}
CALIBRATIONS = ("fragilistic", "dovekie")


def published(start: str) -> list[Path]:
    """The release's files whose paths start so."""
    return fetch(DATASET, [file for file in registry(DATASET) if file.path.startswith(f"{DATASET}/{start}")])


def published_covariance(key: str, labels: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """Fragilistic's covariance of the zero points, with Dovekie's beside it if any of these labels is Dovekie's."""
    names, matrix = read_covariance(key, published(COVARIANCE)[0])
    if not any(label.endswith(dovekie.LABEL_END) for label in labels):
        return names, matrix
    more, other = read_covariance(key, dovekie.file("DOVEKIE_COV_V9.0.npz"))
    return names + more, block_diag(matrix, other)


@dataclass(frozen=True, kw_only=True)
class _Part(Source):
    """One sample. Its SNe take their redshifts, MWEBV, host masses and peaks from the release's table."""

    curated = True
    sample: Sample
    calibration: str

    def _file(self, ending: str, start: str) -> Path:
        """SDSS's files are not the release's, but those of SALT3's training set (Kenworthy et al. 2021)."""
        paths = fetch("sdss") if self.name == "sdss" else published(start)
        return next(path for path in paths if path.name.endswith(ending))

    def library(self) -> BandLibrary:
        kcor = self._file(name := f"kcor_{self.sample.kcor}.fits", f"kcor/{name}")
        return BandLibrary(self.zero_points, self.filters, str(kcor), self.sample.offsets, self._revise)

    def _revise(self, library: BandLibrary) -> None:
        """Apply Dovekie's errors in wavelength, its calibration if that is chosen, and MegaCam's own curves."""
        covered = {k: found for k, label in library.offsets.items() if label and (found := dovekie.filter_of(k, label))}
        if covered and self.calibration == "dovekie":
            library.add_file(dovekie.file("filters.yaml"), {name: found.entry for name, found in covered.items()})
            library.offsets |= {name: found.label for name, found in covered.items()}
        library.shift_errors |= {name: found.shift_error for name, found in covered.items()}
        for band, curves in megacam.passbands().items() if self.name == "snls" else ():
            library.vary(f"SNLS-{band}", curves, megacam.TYPICAL)

    def read(self, journal: Journal) -> list[LightCurve]:
        curves = read_path(self._file(f"{self.sample.folder}.LIST", f"photometry/{self.sample.folder}/"), journal)
        if self.name == "snls":
            curves = [replace(curve, filter_place=megacam.place_of(curve)) for curve in curves]
        path = published(TABLE)[0]
        table, ids = parse_columns(read_lines(path), str(path), ["snid"]), set(map(str, self.sample.ids))
        rows = {name: row for row, name in enumerate(table.cells["snid"]) if table.cells["survey_id"][row] in ids}
        for i, curve in enumerate(curves):
            if curve.snid in rows:  # survey.sigma_pec takes the place of the table's velocity errors
                facts = row_facts(table, [rows[curve.snid]])
                curves[i] = overridden(curve, {k: v for k, v in facts.items() if k not in ("z_total_err", "vpec_err")})
            else:
                curves[i] = replace(curve, unwanted="not in Pantheon+'s Hubble diagram")
        return curves


@dataclass(frozen=True, kw_only=True)
class Pantheon(Joint):
    """Some of the release's samples. Only the SNe that passed its own cuts are kept.

    Attributes:
        samples: Names from `SAMPLES`.
        add: Further ones, or `all`.
        calibration: `fragilistic` is the release's own. `dovekie` takes its place for the filters that it covers.
    """

    curated = True
    samples: Any = ("foundation", "des", "ps1md")
    add: Sequence[str] | str = ()
    calibration: str = "fragilistic"

    def selections(self) -> list[tuple[str, Any]]:
        """`published` gives each sample the efficiency that side has under its name."""
        options = self.selection if isinstance(self.selection, list | tuple) else [self.selection]
        found: list[tuple[str, Any]] = [("", option) for option in options if option != "published"]
        if "published" in options:
            lacking = [name for name in self.sources() if name not in _WITH_EFFICIENCY]
            if lacking and "inferred" not in options:
                raise SideError(
                    f"survey.selection=published has no efficiency for {listing(lacking)}. Infer their limits with"
                    " 'survey.selection=[published,inferred]', or list the rules, as in"
                    " '[{survey:des,published:des},{survey:snls,band:i,limit:24,width:0.3}]'."
                )
            found += [(name, name) for name in self.sources() if name not in lacking]
        return found

    def examine(self, wavelengths: tuple[float, float]) -> tuple[list[LightCurve], Survey]:
        read, survey = super().examine(wavelengths)
        if set(self.sources()) == set(SAMPLES):
            path, known = published(TABLE)[0], {str(number) for sample in SAMPLES.values() for number in sample.ids}
            names = {str(number): name for name, number in SURVEY_IDS.items()}
            lacking = Counter(parse_columns(read_lines(path), str(path), ["snid"]).cells["survey_id"])
            if parts := [
                f"{names.get(k, f'IDSURVEY {k}')} ({n} light curves)" for k, n in lacking.items() if k not in known
            ]:
                survey.journal.warnings.append(f"This is not the whole of Pantheon+. side lacks {', '.join(parts)}.")
        return read, survey

    def sources(self) -> dict[str, Source]:
        asked = [str(name) for part in (self.samples, self.add) for name in ([part] if isinstance(part, str) else part)]
        by_folder = {sample.folder.lower(): name for name, sample in SAMPLES.items()}
        found: dict[str, Source] = {}
        calibration = choice("survey.calibration", str(self.calibration).lower(), CALIBRATIONS)
        for text in (name for each in asked for name in (SAMPLES if each == "all" else [each])):
            if (name := by_folder.get(text.lower(), text.lower())) not in SAMPLES:
                raise SideError(f"survey: Pantheon+ has no sample {text}. {suggest(text, SAMPLES)}")
            options: dict[str, Any] = self.shared() | {"exclude_bands": (*self.exclude_bands, *SAMPLES[name].left_out)}
            found[name] = _Part(**options, name=name, sample=SAMPLES[name], calibration=calibration)
        return found
