"""The tables that brokers and forced-photometry services give out, put into side's own terms."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from side.survey.readers.columns import plain_label, quantity
from side.survey.readers.photometry import BLANK
from side.survey.readers.quality import QUALITY, Cells, among, outside, poor_rows

Derived = dict[str, Any]
"""Further columns by quantity, as lists of text or as arrays of truth values."""
_FINK_PREFIX = re.compile(r"^[idvrf]:")
_ZTF_BANDS = {"1": "ztfg", "2": "ztfr", "3": "ztfi"}


@dataclass(frozen=True)
class Dialect:
    """One layout of a table.

    Attributes:
        survey: Whose bands it holds.
        marks: It is recognised by having all the columns of one of these sets.
        renamed: Its own labels for what side reads. Of several with one meaning, the first that the table has is taken.
        harmless: The names of its other columns, which cannot change what the photometry means.
        derive: Gives further columns. `poor` marks the rows that fail the cuts that only this layout allows.
        advice: What a user of such a table should be told, given its plain labels.
    """

    survey: str = ""
    marks: Sequence[set[str]] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    harmless: str = ""
    derive: Callable[[Cells], Derived] = lambda cells: {}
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
            if key in QUALITY or (harmless.fullmatch(key) and not quantity(key)):
                return ""
            # What Fink has worked out itself keeps its prefix, so that it is never taken for the survey's own.
            return label if self.survey and label[:2] in ("d:", "v:", "f:") else _FINK_PREFIX.sub("", label)

        return list(map(term, labels, plain))

    def further_columns(self, cells: Cells) -> dict[str, Sequence[str]]:
        """Those that `derive` gives, as text, with every row marked as `poor` that fails any usual cut."""
        found = self.derive(cells)
        if (poor := poor_rows(cells) | found.pop("poor", False)).any():
            found["poor"] = poor
        return {k: v.astype(int).astype(str).tolist() if isinstance(v, np.ndarray) else v for k, v in found.items()}


def bare(label: str) -> str:
    """A plain label, without the prefix by which Fink says where a column comes from."""
    return plain_label(_FINK_PREFIX.sub("", label))


def _atlas(cells: Cells) -> Derived:
    """The cuts that the ATLAS server's FAQ recommends: on the place on the chip, the PSF's shape and the depth."""
    limits = dict.fromkeys("xy", (100.0, 10460.0)) | dict.fromkeys(("maj", "min"), (1.6, 5.0))
    limits |= {"dujy": (-np.inf, 1e4), "apfit": (-1, -0.1), "mag5sig": (17, np.inf), "sky": (17, np.inf)}
    return {"poor": outside(cells, limits)}


def _ztf_alerts(cells: Cells) -> Derived:
    found: Derived = {}
    if "fid" in cells and not cells.keys() & {"filter", "band", "bandname"}:
        found["band"] = [_ZTF_BANDS.get(cell.removesuffix(".0"), cell) for cell in cells["fid"]]
    if "tag" in cells:
        found |= {"upper_limit": among(cells["tag"], ["upperlim"]), "poor": among(cells["tag"], ["badquality"])}
    return found


def _ztf_forced(cells: Cells) -> Derived:
    """A forced measurement that failed is written as null, or as -99999."""
    failed = among(cells["forcediffimflux"], BLANK) | outside(cells, {"forcediffimfluxunc": (-99, np.inf)})
    return _ztf_alerts(cells) | {"poor": failed}


def _lasair(cells: Cells) -> Derived:
    """The status describes the unforced magnitude. A forced flux has its own sign, and is never a limit."""
    status = cells["unforcedmagstatus"]
    unforced = among(cells.get("forcedujy", [""] * len(status)), BLANK)
    return {"upper_limit": among(status, ["limit"]) & unforced, "sign": ~(among(status, ["negative"]) & unforced)}


def _rubin_advice(labels: set[str]) -> str:
    direct = "psfdiffflux" not in labels and "expmidptmjd" in labels
    return "In a data release's forced photometry, psfFlux includes the host. Query psfDiffFlux as well." * direct


_ZTF_IMAGE = (
    "fid rfid rcid ccdid qid nid tid program(id|pi) scibckgnd (magzpsci|zpmaginpsci)(unc|rms)? zpmed zpref zpclrcov"
    " clr(coeff|coeffunc|counc|med|rms) ncalmatches adpctdif[12] (dist|ra|dec|mag|sigmag|chi|sharp)nr dnearestrefsrc"
    " nearestref(mag|magunc|chi|sharp) refjd(start|end) aperturecorr"
)
_ZTF_ALERT = (
    " (mag|sigmag)ap(big|corr)? sigmag?ap(big|corr)? (magpsf|sigmapsf|mag|emag)corr(ext)? corrected dubious chipsf"
    " d?rb(version)? parentcandid hasstamp stepidcorr phase aid sid tag pdiffimfilename tblid [xy]pos sky magdiff"
    " classtar mindtoedge magfromlim seeratio [ab]image(rat)? elong nneg nbad ss(dist|mag|name)nr sumrat [sd]snrms"
    " ndethist ncovhist jd(start|end)(hist|ref) nframesref scorr tooflag (objectidps|s[griz]mag|sgscore|distpsnr)[123]"
    " nmtchps nmatches (near|mag)gaia(bright)? schemavsn publisher dsdiff cutout(science|template|difference)"
)
_FINK = (
    " fink(broker|science)version (broker(ingest|startprocess|endprocess))?timestamp anomalyscore cdsxmatch dr3name"
    " e?plx gcvs vsx x3hsp x4lac lcfeatures[gr] mulens nalerthist rf(knvsnonkn|sniavsnonia) snn(snvsall|sniavsnonia)"
    " roid tracklet classification constellation (first|last)date lapse (rate)?(gr|dg|dr) (sigma)?rate"
)
_RUBIN = (
    "(centroid|apflux|shape|trail|forcedpsfflux)flag (psfflux|forcedpsfflux)flag(edge|nogoodpixels)"
    " apfluxflagaperturetruncated shapeflag(nopixels|notcontained|parentsource) trailflagedge pixelflags"
    " pixelflags(cr|nodata|offimage|saturated|suspect|(interpolated|streak|injected|injectedtemplate)(center)?)"
    " (science|template|ap)flux(err)? trail(flux|ra|dec|length|angle)(err)? trail(chi2|ndata)"
    " dipole(meanflux|fluxdiff)(err)? dipole(length|angle|chi2|ndata|fitattempted) i(xx|yy|xy)(psf)?"
    " psf(lnl|chi2|ndata) [xy](err)? radeccov ssobjectid tract patch parent(diasource|object)id sid tid hasstamp"
    " time(processed|withdrawn)(mjdtai)? reliability(version)? extendedness is(negative|dipole) bboxsize glinttrail"
)
_DIALECTS = (
    Dialect(
        "ATLAS",
        [{"ujy", "dujy", "f"}],
        {"f": "band", "err": "flag", "obs": "imageid"},
        "m dm chin x y maj min phi apfit mag5sig sky stack",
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
        _ZTF_IMAGE + _ZTF_ALERT + _FINK,
        _ztf_alerts,
    ),
    Dialect("ZTF", [{"unforcedmag", "unforcedmagstatus"}], {}, "unforcedmagstatus", _lasair),
    # The second data release's own tools take the flux and its error as they stand.
    Dialect("ZTF", [{"flag", "rcid"}, {"flag", "inbaseline"}], {}, "rcid fluxoffset offsetunc errscale inbaseline"),
    Dialect(
        "LSST",
        [
            {flux, time}
            for flux in ("psfflux", "psfdiffflux")
            for time in ("midpointmjdtai", "expmidptmjd", "midpointtai", "bandname")
        ],
        {
            "psfdiffflux": "flux_njy",
            "psfflux": "flux_njy",
            "psfdifffluxerr": "flux_njy_err",
            "psffluxerr": "flux_njy_err",
        },
        _RUBIN,
        advice=_rubin_advice,
    ),
)


def dialect_of(labels: Sequence[str]) -> Dialect:
    """The dialect that has such columns, or else one that changes nothing."""
    plain = set(map(bare, labels))
    return next((each for each in _DIALECTS if any(marks <= plain for marks in each.marks)), Dialect())
