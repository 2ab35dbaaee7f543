"""The tables that brokers and forced-photometry services give out, put into side's own terms."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from side.survey.readers.columns import plain_label, quantity
from side.survey.readers.photometry import BLANK, YES

Cells = Mapping[str, Sequence[str]]
"""A table's columns, by their labels in lower case and without punctuation."""
_FINK_PREFIX = re.compile(r"^[idvrf]:")
_ZTF_BANDS = {"1": "ztfg", "2": "ztfr", "3": "ztfi"}


@dataclass(frozen=True)
class Dialect:
    """One layout of a table.

    Attributes:
        survey: Whose bands it holds.
        marks: It is recognised by having all the columns of one of these sets.
        renamed: Its own labels for what side reads. Of several with one meaning, the first that the table has is taken.
        harmless: Patterns of its other columns, which cannot change what the photometry means.
        derive: Gives further columns by quantity. `poor` marks the rows that fail the survey's usual quality cuts.
        advice: What a user of such a table should be told, given its plain labels.
    """

    survey: str = ""
    marks: Sequence[set[str]] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    harmless: str = ""
    derive: Callable[[Cells], dict[str, Sequence[str]]] = lambda cells: {}
    advice: Callable[[set[str]], str] = lambda labels: ""

    def own_terms(self, labels: Sequence[str]) -> list[str]:
        """The labels as side knows them. One that is harmless becomes blank."""
        plain, terms = [bare(label) for label in labels], dict[str, str]()
        for label in (label for label in self.renamed if label in plain):
            terms[label] = "" if self.renamed[label] in terms.values() else self.renamed[label]
        harmless = re.compile("|".join(self.harmless.split()))

        def term(label: str, key: str) -> str:
            if key in terms:
                return terms[key]
            added_by_fink = self.survey and label[:2] in ("d:", "v:", "f:")
            if added_by_fink or (harmless.fullmatch(key) and not quantity(key)):
                return ""
            return _FINK_PREFIX.sub("", label)

        return list(map(term, labels, plain))


def bare(label: str) -> str:
    """A plain label, without the prefix by which Fink says where a column comes from."""
    return plain_label(_FINK_PREFIX.sub("", label))


def _outside(cells: Cells, limits: Mapping[str, tuple[float, float]]) -> np.ndarray:
    """The rows in which any of these columns that the table has holds a number beyond its limits."""

    def beyond(cell: str, low: float, high: float) -> bool:
        try:
            return float(cell) <= low or float(cell) >= high
        except ValueError:
            return False

    found = np.zeros(len(next(iter(cells.values()))), dtype=bool)
    for name in limits.keys() & cells.keys():
        found |= np.array([beyond(cell, *limits[name]) for cell in cells[name]], dtype=bool)
    return found


def _among(cells: Sequence[str], words: Sequence[str]) -> np.ndarray:
    return np.array([cell.lower() in words for cell in cells], dtype=bool)


def _words(rows: np.ndarray) -> list[str]:
    return ["1" if row else "0" for row in rows]


def _atlas(cells: Cells) -> dict[str, Sequence[str]]:
    """The cuts that the ATLAS server's FAQ recommends: on the place on the chip, the PSF's shape and the depth."""
    limits = dict.fromkeys("xy", (100.0, 10460.0)) | dict.fromkeys(("maj", "min"), (1.6, 5.0))
    limits |= {"dujy": (-np.inf, 1e4), "apfit": (-1, -0.1), "mag5sig": (17, np.inf), "sky": (17, np.inf)}
    return {"poor": _words(_outside(cells, limits))}


def _ztf_alerts(cells: Cells) -> dict[str, Sequence[str]]:
    found: dict[str, Sequence[str]] = {}
    if "fid" in cells and not cells.keys() & {"filter", "band"}:
        found["band"] = [_ZTF_BANDS.get(cell.removesuffix(".0"), cell) for cell in cells["fid"]]
    if "tag" in cells:
        found["upper_limit"] = _words(_among(cells["tag"], ["upperlim"]))
        found["poor"] = _words(_among(cells["tag"], ["badquality"]))
    return found


def _ztf_forced(cells: Cells) -> dict[str, Sequence[str]]:
    """The cuts of Masci et al. (2023). The codes 57, 58 and 62 concern the catalogue or the request, not the flux."""
    limits = {"infobitssci": (-np.inf, 2.0**25), "scisigpix": (-np.inf, 25.0), "sciinpseeing": (-np.inf, 4.0)}
    poor = (
        _outside(cells, limits)
        | _among(cells["forcediffimflux"], BLANK)
        | _outside(cells, {"forcediffimfluxunc": (-99, np.inf)})
    )
    for row, codes in enumerate(cells.get("procstatus", ())):
        poor[row] |= not set(codes.split(",")) <= {"0", "57", "58", "62", *BLANK}
    return _ztf_alerts(cells) | {"poor": _words(poor)}


def _rubin(cells: Cells) -> dict[str, Sequence[str]]:
    """A row is poor if its flux's own flag is set, or if the centre of the source lies on bad pixels."""
    flux = "psfdiffflux" if "psfdiffflux" in cells else "psfflux"
    pixels = ("bad", "edge", "crcenter", "saturatedcenter", "suspectcenter", "nodatacenter")
    flags = {f"{flux}flag", "invalidpsfflag", "diffpixelflagsnodatacenter", *(f"pixelflags{p}" for p in pixels)}
    poor = np.zeros(len(cells[flux]), dtype=bool)
    for name in flags & cells.keys():
        poor |= _among(cells[name], YES)
    return {"poor": _words(poor)}


def _rubin_advice(labels: set[str]) -> str:
    direct = "psfdiffflux" not in labels and "expmidptmjd" in labels
    return "In a data release's forced photometry, psfFlux includes the host. Query psfDiffFlux as well." * direct


_ZTF_IMAGE = (
    "fid pid rfid rcid ccdid qid nid tid program(id|pi) scibckgnd scisigpix sciinpseeing infobitssci procstatus"
    " (magzpsci|zpmaginpsci)(unc|rms)? zpmed zpref zpclrcov clr(coeff|coeffunc|counc|med|rms) ncalmatches adpctdif[12]"
    " .*nr .*nearestref.* refjd(start|end) aperturecorr"
)
_ZTF_ALERT = (
    " (mag|sigmag)ap(big|corr)? sigmag?ap(big|corr)? (magpsf|sigmapsf|mag|emag)corr(ext)? corrected dubious chipsf"
    " d?rb(version)? parentcandid hasstamp stepidcorr phase aid sid tag pdiffimfilename tblid [xy]pos sky magdiff"
    " classtar mindtoedge magfromlim seeratio [ab]image(rat)? elong nneg nbad ss(dist|mag|name)nr sumrat [sd]snrms"
    " ndethist ncovhist jd(start|end)(hist|ref) nframesref scorr tooflag (objectidps|s[griz]mag|sgscore|distpsnr)[123]"
    " nmtchps nmatches (near|mag)gaia(bright)? schemavsn publisher fink.* .*timestamp"
)
_DIALECTS = (
    Dialect(
        "ATLAS",
        [{"ujy", "dujy", "f"}],
        {"f": "band", "err": "flag"},
        "m dm chin x y maj min phi apfit mag5sig sky obs stack",
        _atlas,
    ),
    Dialect(
        "ZTF",
        [{"forcediffimflux", "forcediffimfluxunc"}],
        {"forcediffimflux": "flux", "forcediffimfluxunc": "flux_err", "zpdiff": "zp", "magzpsci": "zp"},
        f"{_ZTF_IMAGE} forcediffim(snr|chisq|fluxap|fluxuncap|snrap)",
        _ztf_forced,
    ),
    Dialect(
        "ZTF",
        [{"fid", "magpsf"}, {"fid", "isdiffpos"}, {"fid", "diffmaglim"}],
        {},
        _ZTF_IMAGE + _ZTF_ALERT,
        _ztf_alerts,
    ),
    # The second data release's own tools take the flux and its error as they stand.
    Dialect("ZTF", [{"flag", "rcid"}, {"flag", "inbaseline"}], {}, "rcid fluxoffset offsetunc errscale inbaseline"),
    Dialect(
        "LSST",
        [
            {flux, time}
            for flux in ("psfflux", "psfdiffflux")
            for time in ("midpointmjdtai", "expmidptmjd", "midpointtai")
        ],
        {
            "psfdiffflux": "flux_njy",
            "psfflux": "flux_njy",
            "psfdifffluxerr": "flux_njy_err",
            "psffluxerr": "flux_njy_err",
        },
        ".*flag.* (science|template|ap|trail|dipole|i[xy][xy]|psf(lnl|chi2|ndata)).* [xy](err)? radeccov ssobjectid"
        " ccdvisitid tract patch parent.* time(processed|withdrawn).* reliability.* extendedness is(negative|dipole)"
        " bboxsize glinttrail",
        _rubin,
        _rubin_advice,
    ),
)


def dialect_of(labels: Sequence[str]) -> Dialect:
    """The dialect that has such columns, or else one that changes nothing."""
    plain = set(map(bare, labels))
    return next((each for each in _DIALECTS if any(marks <= plain for marks in each.marks)), Dialect())
