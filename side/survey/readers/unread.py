"""The columns and header keys that side does not read. Each is known to be harmless, or the user is told of it."""

import re
from collections.abc import Iterable, Sequence

from side.errors import listing
from side.survey.journal import Journal
from side.survey.readers.columns import is_probability, plain_label, quantity

_HARMLESS = {
    "truths and private notes": "sim.* private.* comments? notes? remarks? origin groups? owner streams? altdata",
    "names": "unnamed0 index idx row otherid nickname name(iauc|transient) cidint candid .*sourceid",
    "sources": "ref refs reference bibcode createdat modified utc dateobs photometryversion snanaversion datatype fake",
    "where on the sky": "(e|coord)?(ra|dec)(err|unc|host)? field(id|name)? subsurvey",
    "where on the camera": "n?[xy]pix pixsize (ccd|det|img)(num|id) detector visit expnum image(id|name)?",
    "observing conditions": "seeing airmass fwhm psf(sig2|ratio|nea|unit|fwhm)? skysigt rdnoise t?exp(time|ose|osure)",
    "what follows from the photometry": "snr photprob detection mjd(trigger|detect.*) nobs.* nvar filters maskused",
    "the host": "host(?!.*(sub|corr)).* vetted.* snoffsetto.* photoz.* redshift(spec|status|qualityflag)",
    "classes": "(search)?type specclassbroad parsnip.* superraenn.*",
    "earlier fits": "(search)?peak(mjderr|absmag|snr|mag|flt) mu muerr",
    "errors that side does not carry": "mwebverr",
    "what SNANA itself ignores": "magtype magref setztffp",
    "the layout": "end endphotometry ptrobsm(in|ax) nspectra nvarspec varnamesspec spec spectrum.* errorsfinal",
}
"""Patterns of names, in lower case and without punctuation, that cannot change what the photometry means."""
_PATTERN = re.compile("|".join(" ".join(_HARMLESS.values()).split()))
_SOURCES = re.compile(r"(instrument|telescope|camera|observatory|survey)(name|id)?")
_NOTHING = r"|nan|none|null|-9+(\.0*)?"


def is_harmless(label: str, values: Iterable[object], bands: Sequence[str] | None = None) -> bool:
    """Whether a key or column is read, is known not to matter, or holds nothing that could.

    Args:
        bands: Each row's band. A column of instruments is harmless only if no band comes from two of them.
    """
    plain = plain_label(label)
    if not plain or quantity(label) or is_probability(label) or _PATTERN.fullmatch(plain):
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
