"""The columns and header keys that side does not read. Each is known to be harmless, or the user is told of it."""

import re
from collections.abc import Iterable, Sequence

from side.errors import listing
from side.survey.hosts import is_quantile
from side.survey.journal import Journal
from side.survey.readers.columns import is_probability, plain_label, quantity

_HARMLESS = {
    "private notes": "comments? notes? remarks? origin groups? owner streams? altdata",
    "names": "unnamed0 index idx row otherid nickname name(iauc|transient) cidint candid measurementid"
    " (dia)?(forced)?sourceid",
    "sources": "ref refs reference bibcode createdat modified utc dateobs photometryversion snanaversion datatype fake",
    "where on the sky": "(e|coord)?(ra|dec)(err|unc|host)? field(id|name)? subsurvey",
    "where on the camera": "n?[xy]pix pixsize (ccd|det|img)(num|id) detector image",
    "observing conditions": "seeing airmass fwhm psf(sig2|ratio|nea|unit|fwhm)? skysigt rdnoise t?exp(time|ose|osure)",
    "what follows from the photometry": "snr photprob detection mjd(trigger|detect(first|last)?) nvar filters maskused"
    " nobs(aftermask|(after|before|to)peak)?",
    "the host": "host(gal|galaxy)?(name|id|galid|objid(2|unique)?|flag|nmatch2?|ra|dec|snsep|ddlr|dlr|confusion"
    "|ellipticity|sqradius|(mag|magerr|sbfluxcal)[a-z]?|(log)?s?sfr(err)?|color(err)?|(log)?masserr|(specz|zspec)err)"
    " vetted(hostgalaxy(name|status|redshift)|ps1objid|psoname) snoffsettovettedhostgalaxycenter"
    " hostgalznquantile hostgalzquantile(percent|zphot) redshift(status|qualityflag)",
    # SNANA's second host is the less likely match. Its redshift is not the SN's.
    "a second host": "hostgal2(objid(2|unique)?|flag|ra|dec|snsep|ddlr|ellipticity|sqradius|(mag|magerr)[a-z]?"
    "|(photoz|zphot|specz|zspec|logmass|(log)?s?sfr|color)(err)?|zphotq[0-9]{3})",
    "classes": "(search)?type specclassbroad parsnip(conf|pred|s[123]) superraenn(conf|pred)",
    "earlier fits": "(search)?peak(mjderr|absmag|snr|mag|flt) mu muerr",
    "errors that side does not carry": "mwebverr",
    "what SNANA itself ignores": "magtype magref setztffp",
    "the layout": "end endphotometry ptrobsm(in|ax) nspectra nvarspec varnamesspec spec errorsfinal"
    " spectrum(id|mjd|nlam|texpose|end)",
}
"""Whole names, in lower case and without punctuation, that cannot change what the photometry means.

Each stands for a few names that were checked one by one. An open-ended one would hide a column that matters.
"""
_PATTERN = re.compile("|".join(" ".join(_HARMLESS.values()).split()))
_SET_ASIDE = re.compile(r"(?i)sim(sed)?_|private[(_]")
"""SNANA reserves these beginnings for a simulation's truths, and for a survey's own notes."""
_SOURCES = re.compile(r"(instrument|telescope|camera|observatory|survey)(name|id)?")
_NOTHING = r"|nan|none|null|-9+(\.0*)?"


def is_harmless(label: str, values: Iterable[object], bands: Sequence[str] | None = None) -> bool:
    """Whether a key or column is read, is known not to matter, or holds nothing that could.

    Args:
        bands: Each row's band. A column of instruments is harmless only if no band comes from two of them.
    """
    plain = plain_label(label)
    read = quantity(label) or is_probability(label) or is_quantile(label)
    if not plain or read or _PATTERN.fullmatch(plain) or _SET_ASIDE.match(label):
        return True
    if _SOURCES.fullmatch(plain):
        return bands is None or len(set(zip(bands, values, strict=True))) == len(set(bands))
    neutral = r"|1(\.0*)?" if "scale" in plain else r"|0(\.0*)?|false" * bool(re.search("offset|corr|appl", plain))
    return all(re.fullmatch(_NOTHING + neutral, str(value).strip().lower()) for value in values)


def name_unread(journal: Journal, origin: str, labels: Iterable[str]) -> None:
    """Warn of those labels that no earlier file had."""
    if new := [label for label in dict.fromkeys(labels) if label not in journal.unread]:
        journal.unread += new
        journal.warnings.append(
            f"{origin}: {listing(new, 40)} is not understood, and is not used. If it changes what the numbers mean,"
            " put that into the numbers themselves."
        )
