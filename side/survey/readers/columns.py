"""What the columns and header keys that side reads are called."""

import difflib
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

from side.errors import SideError
from side.survey.lightcurve import LABELS

JANSKYS = {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6, "njy": 1e-9}
ALIASES = {
    "snid": "snid sn name snname object objectid objid diaobjectid oid cid ztfname event id",
    "mjd": "mjd mjdobs midpointmjdtai expmidptmjd midpointtai time t jd jdobs date",
    "band": "bandname band flt filter filtername bandpass passband filt",
    "fluxcal": "fluxcal",
    "fluxcal_err": "fluxcalerr fluxcalerror",
    **{f"flux_{unit}": f"flux{unit}" + " ujy forcedujy" * (unit == "ujy") for unit in JANSKYS},
    **{
        f"flux_{unit}_err": f"fluxerr{unit} flux{unit}err fluxerror{unit} d{unit} {unit}err forced{unit}error"
        for unit in JANSKYS
    },
    "flux": "flux psflux f",
    "flux_err": "fluxerr fluxerror ferr fe eflux dflux fluxunc psfluxerr",
    "mag": "mag magnitude magpsf unforcedmag",
    "mag_err": "magerr magerror magnitudeerror emag emagnitude dmag magunc sigmapsf sigmamagpsf unforcedmagerror",
    "sign": "isdiffpos",
    "zp": "zp zpt zeropt zeropoint zpflux",
    "zp_err": "zperr zeropterr zeropointerror",
    "zp_fluxcal": "zpfluxcal",
    "system": "zpsys magsys zpmagsys magsystem system",
    "flags": "photflag flag flags",
    "upper_limit": "upperlimit isupperlimit ul uplim islimit nondetection",
    "depth": "limmag maglim diffmaglim limitingmag",
    "exposure": "pid visit ccdvisitid expnum exposureid imgnum imageid imagename",
    "gain": "gain",
    "background": "background",
    "sky_sigma": "skysig",
    "psf_sigma": "psfsig1",
    "z": "redshifthelio zhelio zhel z redshift",
    "z_c": "zc zhd zcos",
    "z_cmb": "redshiftcmb zcmb redshiftfinal",
    "z_err": "zcerr redshiftcmberr zcmberr redshiftfinalerr zerr redshifterr sigmaz",
    "z_helio_err": "redshifthelioerr zhelioerr zhelerr",
    "z_total_err": "zhderr",
    "z_spec": "zspec specz redshiftspec hostgalspecz hostgalzspec hostgalaxyspecz hostspecz hostzspec",
    "z_mask": "maskredshiftsource",
    "photo_z": "hostgalphotoz hostgalaxyphotoz hostphotoz hostgalzphot hostzphot photoz zphot",
    "photo_z_err": "hostgalphotozerr hostgalaxyphotozerr hostphotozerr hostgalzphoterr hostzphoterr photozerr zphoterr",
    "vpec": "vpec",
    "vpec_err": "vpecerr",
    "mwebv": "mwebv ebvmw mwebmv ebv",
    "peak_mjd": "peakmjd searchpeakmjd pkmjd tmax t0 tpeak peak",
    "host_logmass": "hostgallogmass hostlogmass logmass hostmass",
    "ra": "ra",
    "dec": "dec decl",
    "iauc": "iauc iauname",
    "sn_type": "sntype specclass",
    "host": "host hostname hostgalname hostgalaxy hostgalaxyname hostid hostgalid hostgalobjid",
    "survey_id": "idsurvey",
}
"""Each quantity's names, best first, in lower case and without punctuation."""

FACTS = (
    "z",
    "z_c",
    "z_cmb",
    "z_err",
    "z_helio_err",
    "z_total_err",
    "z_spec",
    "z_mask",
    "photo_z",
    "photo_z_err",
    "vpec",
    "vpec_err",
    "mwebv",
    "peak_mjd",
    "host_logmass",
)
"""Quantities with one value an SN."""
KINDS = ("fluxcal", *(f"flux_{unit}" for unit in JANSKYS), "flux", "mag")
"""The quantities that measure a point, in order of preference. Each has its error in the same name with `_err`."""
TEXT = ("snid", "band", "system", *LABELS, "upper_limit", "sign", "exposure")

_RANK = {alias: (name, rank) for name, aliases in ALIASES.items() for rank, alias in enumerate(aliases.split())}


def plain_label(label: str) -> str:
    return re.sub(r"[^a-z0-9]", "", label.lower().replace("µ", "u").replace("μ", "u"))


@lru_cache(maxsize=4096)
def quantity(label: str) -> tuple[str, int] | None:
    """The quantity that a label names, and the label's place among its aliases."""
    return _RANK.get(plain_label(label))


def resembles_quantity(label: str) -> bool:
    """Whether a label that side does not know may be a slip for that of a redshift, a peak or such a value."""
    plain, names = plain_label(label), [alias for name in FACTS for alias in ALIASES[name].split()]
    return not plain.endswith("err") and bool(difflib.get_close_matches(plain, names, 1, 0.8))


def probability_key(label: str) -> str:
    return plain_label(label).removeprefix("private")


def is_probability(label: str) -> bool:
    """Whether a key or column may hold a classifier's probability, such as p_ia or PRIVATE(PROB_SNN)."""
    return probability_key(label).startswith(("prob", "pia"))


def probabilities(pairs: Iterable[tuple[str, object]]) -> dict[str, float]:
    """The numbers under such labels. Only `effects=[contaminants]` reads them, so other text is no fault here."""
    found = {}
    for label, value in ((label, value) for label, value in pairs if is_probability(label)):
        with suppress(ValueError, IndexError):
            if math.isfinite(number := float(str(value).split()[0].replace(",", "."))):
                found[probability_key(label)] = number
    return found


def locate(labels: Sequence[str], where: str) -> dict[str, int]:
    """The position of each known quantity among column labels."""
    found: dict[str, tuple[int, int]] = {}
    for position, label in enumerate(labels):
        if known := quantity(label):
            name, rank = known
            if name in found and found[name][0] == rank:
                raise SideError(f"{where}: two columns are called {label}. Remove or rename one.")
            found[name] = min(found.get(name, (rank, position)), (rank, position))
    return {name: position for name, (_, position) in found.items()}
