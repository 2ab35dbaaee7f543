"""An SN's redshifts and other single values: which of a file's are real, how they combine, and which look wrong."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from side.errors import listing
from side.survey.hosts import host_facts, redshift_warnings
from side.survey.journal import Journal
from side.survey.lightcurve import LABELS, SPEED_OF_LIGHT, LightCurve, as_mjd

VPEC_OPTIONS = ("auto", "standard", "old", "off")
_UNKNOWN = (-9, -99, -999, -9999)
_APART = 2000.0
"""km/s by which z and z_c may differ: the Sun's 370, and the fastest flows."""
_NORMAL_TYPES = re.compile(r"(?i)1|101|(sn ?)?ia([- ]?(norm(al)?|cosmo))?")
"""SNANA's codes for a Ia, and its names."""
_SDSS_TYPES = ("118", "119", "120")
"""SDSS's own codes for a spectroscopic Ia. Elsewhere, 120 is an unconfirmed type II."""
_DIPOLE = (167.942, -6.944, 369.82)
"""The right ascension and declination towards which the Sun moves through the CMB, and its km/s (Planck 2018)."""
_LIMITS = {"z": (1e-5, 10), "z_c": (1e-5, 10), "z_err": (0, 1), "mwebv": (0, 10)}


def corrected(z_cmb: float, vpec: float | None) -> float:
    """z_c, from 1 + z_c = (1 + z_cmb) / (1 + VPEC / c)."""
    velocity = (vpec or 0.0) / SPEED_OF_LIGHT
    return (z_cmb - velocity) / (1 + velocity) if velocity > -1 else -1.0


def known_facts(raw: Mapping[str, Any]) -> dict[str, Any]:
    """A light curve's per-SN fields. Marks for unknown, such as -9, are dropped."""
    facts = {name: raw[name] for name in ("z", "z_c", "z_cmb", "peak_mjd") if raw.get(name, 0) > 0}
    facts |= {name: raw[name] for name in ("mwebv", "z_err") if raw.get(name, -1) >= 0}
    if "peak_mjd" in facts:
        facts["peak_mjd"] = as_mjd(facts["peak_mjd"])
    if "z" in facts and "heliocentric" in raw:
        facts["heliocentric"] = bool(raw["heliocentric"])
    if "z" in facts and not facts.keys() & {"z_err", "z_c", "z_cmb"} and raw.get("z_helio_err", -1) >= 0:
        facts["z_err"] = raw["z_helio_err"]
    if raw.get("z_total_err", -1) >= 0:  # it already holds the peculiar velocity's
        facts |= {"z_err": raw["z_total_err"], "sigma_pec": 0.0}
    if raw.get("vpec", -9) not in _UNKNOWN:
        facts["vpec"] = raw["vpec"]
    if 0 < raw.get("host_logmass", 0) < 20:
        facts["host_logmass"] = raw["host_logmass"]
    if 0 <= raw.get("ra", -1) <= 360 and abs(raw.get("dec", 99)) <= 90 and (raw["ra"] or raw["dec"]):
        facts |= {"ra": raw["ra"], "dec": raw["dec"]}
    facts |= host_facts(raw)
    words = {name: str(raw.get(name, "")).strip().removesuffix(".0") for name in LABELS}
    return facts | {
        k: v
        for k, v in words.items()
        if v.lower() not in ("", "0", *map(str, _UNKNOWN), "-", "null", "none", "unknown", "nan", "na", "n/a")
    }


def light_curve(
    snid: str, points: Mapping[str, Any], raw: Mapping[str, Any], version: str = "", **labels: Any
) -> LightCurve:
    """A file's light curve. `version` is the SNANA that wrote it: before v11_02, VPEC had the opposite sign."""
    facts, found = known_facts(raw), re.match(r"v(\d+)_(\d+)", version.strip())
    if "z_c" in facts:
        facts.pop("vpec", None)
    sign = None if found is None else -1 if (int(found[1]), int(found[2])) < (11, 2) else 1
    if "z_c" not in facts and "z_cmb" in facts:
        facts["z_c"] = corrected(facts["z_cmb"], facts.get("vpec", 0) * (sign or 1))
    return LightCurve(snid, **points, **facts, vpec_sign=sign, **labels)


def with_velocities(curve: LightCurve, option: str) -> LightCurve:
    """The curve with its file's VPEC in today's convention, as `survey.vpec` says to read it."""
    if not (curve.vpec and curve.z_cmb):
        return curve
    sign = {"auto": curve.vpec_sign, "standard": 1, "old": -1, "off": 0}[option]
    vpec = curve.vpec * (1 if sign is None else sign)
    return replace(curve, vpec=vpec, z_c=corrected(curve.z_cmb, vpec), vpec_sign=None if sign is None else 1)


def _in_cmb_frame(curve: LightCurve) -> LightCurve:
    """The curve with the Sun's motion taken out of a heliocentric redshift, if it has that and a position but no
    z_c."""
    if curve.z_c or not (curve.heliocentric and curve.z) or curve.ra is None or curve.dec is None:
        return curve
    ra, dec, apex_ra, apex_dec = np.radians([curve.ra, curve.dec, *_DIPOLE[:2]])
    cosine = np.sin(dec) * np.sin(apex_dec) + np.cos(dec) * np.cos(apex_dec) * np.cos(ra - apex_ra)
    return replace(curve, z_c=corrected(curve.z, -_DIPOLE[2] * float(cosine)))


def is_normal(curve: LightCurve) -> bool:
    """Whether the file's own type is that of a normal Ia."""
    return bool(_NORMAL_TYPES.fullmatch(curve.sn_type)) or (
        curve.sn_type in _SDSS_TYPES and "SDSS" in curve.survey.upper()
    )


def complete(curves: list[LightCurve], journal: Journal) -> list[LightCurve]:
    """The SNe that have usable redshifts and MWEBV. Failing all else, one redshift stands in for the other."""
    curves = list(map(_in_cmb_frame, curves))
    for lacking, other, words in (("z_c", "z", "cosmological"), ("z", "z_c", "heliocentric")):
        if names := [c.snid for c in curves if getattr(c, lacking) is None and getattr(c, other) is not None]:
            journal.warnings.append(
                f"No {words} redshift for {listing(names)}, so {other} stands in. Give {lacking} in survey.overrides."
            )
    usable = []
    for curve in (replace(c, z=c.z or c.z_c, z_c=c.z_c or c.z) for c in curves):
        faults = [
            f"no {name.upper() if name == 'mwebv' else name}" if value is None else f"an impossible {name} of {value:g}"
            for name, (low, high) in _LIMITS.items()
            if (value := getattr(curve, name)) is None or not low <= value <= high
        ]
        if faults:
            journal.problems.append(
                f"{curve.snid} ({curve.origin}) has {' and '.join(faults)}. Give the value in an override table"
                " (survey.overrides=FILE, with the columns snid, z, z_c, mwebv), or put the SN in survey.exclude."
                " side.fit_light_curves also takes z=VALUE and mwebv=VALUE."
            )
        else:
            usable.append(curve)
    return usable


def doubts(curves: list[LightCurve], types_chosen: bool) -> list[str]:
    """Warnings about values that are possible, but more likely a mistake."""

    def apart(curve: LightCurve) -> float:
        assert curve.z is not None and curve.z_c is not None
        return SPEED_OF_LIGHT * abs(curve.z - curve.z_c) / (1 + curve.z_c)

    real = [curve for curve in curves if not curve.errors_final]
    found = {
        "MWEBV is 0 for {}. In real data that is a placeholder: give the true one in survey.overrides.": [
            c.snid for c in real if c.mwebv == 0
        ],
        "The significant fluxes of {} are mostly negative, which no SN's are. Check their sign.": [
            c.snid for c in real if (c.flux < -3 * c.flux_err).sum() > (c.flux > 3 * c.flux_err).sum()
        ],
        "z and z_c differ by more than any peculiar velocity for {}. Check both, and override them together.": [
            f"{c.snid} ({apart(c):.0f} km/s)" for c in curves if apart(c) > _APART
        ],
        "VPEC was taken out of the redshifts of {}, with the sign that SNANA has used since v11_02. The files do not"
        " say which they follow: set survey.vpec=standard, old or off.": [
            c.snid for c in real if c.vpec and c.z_cmb and c.vpec_sign is None
        ],
        "The SNTYPE of {} is not one that means a normal Ia. survey.types keeps only the types that it lists.": [
            f"{c.snid} ({c.sn_type})" for c in curves if c.sn_type and not (types_chosen or is_normal(c))
        ],
    }
    return [text.format(listing(names)) for text, names in found.items() if names] + redshift_warnings(curves)
