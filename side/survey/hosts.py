"""Photometric redshifts of hosts: how files give them, and which SNe have nothing better."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from side.errors import SideError, listing
from side.survey.lightcurve import LightCurve

NEAREST = 0.01
"""No redshift is inferred to be lower. Peculiar velocities would hide the Hubble law there."""
WITHOUT_HOST = 0.3
"""The first guess at a redshift that nothing else is known of."""

_COARSE = 0.012
"""A redshift whose error is above this times (1 + z) is no spectrum's. An SN's own broad lines give 0.005 to 0.01."""
USELESS = 0.3
"""A host's redshift whose error is above this times (1 + z) says nothing, so it cannot be right or wrong either."""
_ROUNDING = 1e-3
"""A file's redshift is its host's photometric one if the two agree to this."""
_SPECTRA = 3
"""The bits of SNANA's MASK_REDSHIFT_SOURCE for a spectrum of the host, and of the SN."""
_QUANTILE = re.compile(r"(?i)(?:host[\W_]*gal[\W_]*z[\W_]*phot|photo[\W_]*z)[\W_]*q[\W_]*(\d{1,3})")
"""Like any other column's name, it ignores case and punctuation."""
_LOW_SIGMAS = 3.0


def is_quantile(label: str) -> bool:
    """Whether a key or column is like HOSTGAL_ZPHOT_Q050 or photo_z_q50."""
    return bool(_QUANTILE.fullmatch(label.strip()))


def quantiles(pairs: Iterable[tuple[Any, Any]], where: str) -> dict[str, Any]:
    """`photo_z_quantiles`, from pairs of a redshift's label or percentile and its value. Empty if there are none."""
    found = {}
    for key, value in pairs:
        named = _QUANTILE.fullmatch(key.strip()) if isinstance(key, str) else None
        if (isinstance(key, str) and not named) or str(value).strip().lower() in ("", "nan", "none", "null", "--"):
            continue
        try:
            percent, z = float(named[1] if named else key), float(str(value).split()[0].replace(",", "."))
        except ValueError:
            raise SideError(f"{where}: the host's redshift quantile {key} is {value!r}. Give a number.") from None
        if percent >= 0 and z > -1:  # SNANA writes -9 for none
            found[percent] = z
    table = np.array(sorted(found.items())).reshape(-1, 2)
    if not table[:, 1].any():
        return {}
    if len(table) < 3 or table[-1, 0] > 100 or (np.diff(table[:, 1]) < 0).any() or not np.ptp(table[:, 1]):
        raise SideError(
            f"{where}: the host's redshift quantiles must be three or more, rising with percentiles from 0 to 100. Mend"
            " or remove them."
        )
    return {"photo_z_quantiles": table.tolist()}


def host_facts(raw: Mapping[str, Any]) -> dict[str, Any]:
    """A light curve's fields that say what is known of its redshift besides `z`. Marks for unknown are dropped."""
    facts = {name: raw[name] for name in ("photo_z_quantiles", "z_source") if raw.get(name)}
    facts |= {name: raw[name] for name in ("z_spec", "photo_z_err") if raw.get(name, 0) > 0}
    if raw.get("photo_z", -9) > -1 and (raw["photo_z"] > 0 or "photo_z_err" in facts):
        facts["photo_z"] = raw["photo_z"]
    if raw.get("z_mask", 0) > 0:
        facts["z_source"] = "spectrum" if int(raw["z_mask"]) & _SPECTRA else "photometry"
    return facts


def host_moments(curve: LightCurve) -> tuple[float, float] | None:
    """The host's redshift and its error, from the quantiles if there are any. None if there is no host."""
    if curve.photo_z_quantiles:
        low, middle, high = np.interp([15.87, 50, 84.13], *np.transpose(curve.photo_z_quantiles))
        return float(middle), float(high - low) / 2
    return None if curve.photo_z is None else (curve.photo_z, curve.photo_z_err or 0.0)


def first_guess(curve: LightCurve) -> float:
    """At the redshift of an SN that has no spectrum."""
    return WITHOUT_HOST if (host := host_moments(curve)) is None else max(host[0], NEAREST)


def lowest_redshift(curve: LightCurve) -> float:
    """The lowest redshift that an SN is likely to have. Its points are cut to the phases that they would have there."""
    host = host_moments(curve)
    return NEAREST if host is None else max(host[0] - _LOW_SIGMAS * host[1], NEAREST)


def lacks_spectrum(curve: LightCurve) -> bool:
    """Whether an SN's only redshift is a photometric one, or it has none at all."""
    if curve.z_spec is not None or curve.z_source:
        return curve.z_spec is None and curve.z_source == "photometry"
    if (z := curve.z or curve.z_c) is None:
        return True
    host = host_moments(curve)
    same = host is not None and min(abs(z - host[0]), abs(z - (curve.photo_z or 0))) < _ROUNDING
    return curve.z_err > _COARSE * (1 + z) or (host is not None and same and not 0 < curve.z_err < host[1] / 2)


def _moved(curve: LightCurve, z: float) -> LightCurve:
    if curve.z and curve.z_c:
        return curve.at_redshift(z)
    return replace(curve, z=z, z_c=None if curve.ra is not None else z, heliocentric=True)


def with_new_host(curve: LightCurve, host: Mapping[str, Any]) -> LightCurve:
    """The curve with another photometric redshift of its host. Its own redshift stays the kind that it was read as."""
    new = replace(replace(curve, photo_z_quantiles=None) if "photo_z" in host else curve, **host)
    if not (curve.z or curve.z_c):
        return new
    if not lacks_spectrum(replace(curve, z_spec=None)):
        return replace(new, z_source="spectrum")
    return replace(new if host_moments(new) is None else _moved(new, first_guess(new)), z_source="photometry")


def settle_redshift(curve: LightCurve, option: bool | str) -> LightCurve:
    """The curve with its best redshift, and marked as `photometric` if `survey.photo_z` has that inferred."""
    hidden = option == "all" and host_moments(curve) is not None and not lacks_spectrum(curve)
    if not (hidden or lacks_spectrum(curve)):
        stale = curve.z_source == "photometry" or lacks_spectrum(replace(curve, z_spec=None))
        return replace(_moved(curve, curve.z_spec), z_err=0.0, z_source="spectrum") if curve.z_spec and stale else curve
    if not option:
        known = curve.z or curve.z_c or host_moments(curve) is None
        return curve if known else replace(_moved(curve, first_guess(curve)), z_source="photometry")
    if host_moments(curve) is None and (z := curve.z or curve.z_c) and curve.z_err:
        curve = replace(curve, photo_z=z, photo_z_err=curve.z_err)
    if curve.photo_z is not None and not curve.photo_z_quantiles and not curve.photo_z_err:
        curve = replace(curve, photo_z_err=0.0 if hidden else curve.z_err)
    if (host := host_moments(curve)) is not None and host[1] > USELESS * (1 + abs(host[0])):
        curve = replace(curve, photo_z=None, photo_z_err=None, photo_z_quantiles=None)
    z_spec = (curve.z_spec or curve.z or curve.z_c) if hidden else None
    return replace(_moved(curve, first_guess(curve)), photometric=True, z_spec=z_spec, z_err=0.0, z_source="photometry")


def redshift_warnings(curves: list[LightCurve]) -> list[str]:
    """For the SNe that are kept."""
    found = {
        "The redshift of {} is photometric, and is taken as exact. That biases the dust and the cosmology. Infer it"
        " with effects=[photo_z].": [c.snid for c in curves if not c.photometric and lacks_spectrum(c)],
        "There is no spectrum and no useful host's redshift for {}, so the light curve alone gives it.": [
            c.snid for c in curves if c.photometric and host_moments(c) is None
        ],
        "The host's redshift of {} has no error, so the median of the others' is taken. Give photo_z_err in"
        " survey.overrides.": [c.snid for c in curves if c.photometric and (host_moments(c) or (0, 1))[1] == 0],
    }
    return [text.format(listing(names)) for text, names in found.items() if names]
