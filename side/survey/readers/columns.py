"""What columns and header keys are called, and how named columns become a light curve."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from side.errors import SideError
from side.survey.lightcurve import FLUX_PER_MAG, SPEED_OF_LIGHT, ZERO_POINT, LightCurve
from side.survey.readers.text import MAX_POINTS, check_name, parse_number

ALIASES = {
    "snid": "snid sn name snname object objectid objid cid id",
    "mjd": "mjd mjdobs time t jd date",
    "band": "band flt filter bandpass passband filt",
    "fluxcal": "fluxcal",
    "fluxcal_err": "fluxcalerr fluxcalerror",
    "flux": "flux f",
    "flux_err": "fluxerr fluxerror ferr fe eflux dflux fluxunc",
    "mag": "mag magnitude",
    "mag_err": "magerr magerror magnitudeerror emag dmag magunc",
    "zp": "zp zpt zeropt zeropoint zpflux",
    "zp_err": "zperr zeropterr zeropointerror",
    "gain": "gain",
    "background": "background",
    "sky_sigma": "skysig",
    "psf_sigma": "psfsig1",
    "z": "redshifthelio zhelio zhel z redshift",
    "z_c": "zc zhd zcos",
    "z_cmb": "redshiftcmb zcmb redshiftfinal",
    "z_err": "zcerr zhderr redshiftcmberr zcmberr redshiftfinalerr zerr redshifterr sigmaz",
    "vpec": "vpec",
    "mwebv": "mwebv ebvmw mwebmv ebv",
    "peak_mjd": "peakmjd searchpeakmjd pkmjd tmax t0 tpeak peak",
    "host_logmass": "hostgallogmass hostlogmass logmass hostmass",
}
"""Each quantity's names, best first, in lower case and without punctuation."""

FACTS = ("z", "z_c", "z_cmb", "z_err", "vpec", "mwebv", "peak_mjd", "host_logmass")
"""Quantities with one value an SN."""

_RANK = {alias: (name, rank) for name, aliases in ALIASES.items() for rank, alias in enumerate(aliases.split())}


@lru_cache(maxsize=4096)
def quantity(label: str) -> tuple[str, int] | None:
    """The quantity that a label names, and the label's place among its aliases."""
    return _RANK.get(re.sub(r"[^a-z0-9]", "", label.lower()))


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


def numbers(cells: Any, where: Callable[[int], str], what: str) -> np.ndarray:
    """A column as finite numbers. `where` words the place of a row."""
    try:
        values = np.array(cells, dtype=float)
        if np.isfinite(values).all() and (isinstance(cells, np.ndarray) or "_" not in "".join(cells)):
            return values
    except (ValueError, TypeError):
        pass
    return np.array([parse_number(str(cell), where(row), what) for row, cell in enumerate(cells)])


def photometry(columns: Mapping[str, Any], where: Callable[[int], str], origin: str) -> dict[str, Any]:
    """A light curve's per-point fields, from columns keyed by quantity. FLUXCAL is preferred, then flux, then mag."""
    kind = next((k for k in ("fluxcal", "flux", "mag") if k in columns and f"{k}_err" in columns), None)
    if kind is None or "mjd" not in columns or "band" not in columns:
        raise SideError(
            f"{origin}: light curves need the columns MJD, BAND, and FLUXCAL with FLUXCALERR (or FLUX, FLUXERR and ZP,"
            f" or MAG and MAGERR), but only these were recognised: {', '.join(columns) or 'none'}. Rename the others."
        )
    if len(columns["mjd"]) > MAX_POINTS:
        raise SideError(f"{origin}: an SN has more than the limit of {MAX_POINTS:,} points. Bin or trim it.")

    def column(name: str, low: float = -1e30, high: float = 1e30) -> np.ndarray:
        values = numbers(columns[name], where, name)
        if (wrong := np.flatnonzero((values <= low) | (values >= high))).size:
            limits = f"above {low:g}" if values[wrong[0]] <= low else f"below {high:g}"
            raise SideError(
                f"{where(wrong[0])}: {name} must be {limits}, not {values[wrong[0]]:g}. Mend or remove the row."
            )
        return values

    mjd, error = column("mjd"), column(f"{kind}_err", low=0)
    if kind == "mag":
        flux = 10 ** (0.4 * (ZERO_POINT - column("mag", 0, 50)))  # 0, 99 and -9 stand for no detection
        error = FLUX_PER_MAG * flux * error
    elif kind == "flux":
        if "zp" not in columns:
            raise SideError(f"{origin}: the flux has no zero point. Add a zp column, or call it FLUXCAL if it is 27.5.")
        scale = 10 ** (0.4 * (ZERO_POINT - column("zp", -60, 60)))
        flux, error = column("flux") * scale, error * scale
    else:
        flux = column("fluxcal")
    band = np.strings.strip(np.array(columns["band"], dtype=str))
    if (blank := np.flatnonzero(band == "")).size:
        raise SideError(f"{where(blank[0])}: the band is blank. Fill it in, or remove the row.")
    if (garbled := np.flatnonzero(np.strings.find(band, "\ufffd") >= 0)).size:
        check_name(str(band[garbled[0]]), where(garbled[0]))
    return {"mjd": mjd, "band": band, "flux": flux, "flux_err": error, "pointing": _pointing(columns)}


def _pointing(columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Observing conditions. Only the counts instrument uses them, so a cell with no usable value becomes NaN."""

    def optional(name: str) -> np.ndarray:
        def value(cell: Any) -> float:
            try:
                return float(cell)
            except (ValueError, TypeError):
                return np.nan

        values = np.array([value(cell) for cell in columns[name]], dtype=float)
        return np.where(np.isfinite(values) & (values >= 0) & (values < 1e30), values, np.nan)

    names = {"zp": "zero_point", "zp_err": "zero_point_error", "gain": "gain", "background": "background"}
    found = {name: optional(key) for key, name in names.items() if key in columns}
    if "background" not in found and {"sky_sigma", "psf_sigma", "gain"} <= columns.keys():
        # SNANA gives the sky's noise in ADU a pixel. A Gaussian PSF takes in that of 4πσ² pixels.
        found["background"] = 4 * np.pi * (optional("psf_sigma") * optional("sky_sigma") * found["gain"]) ** 2
    return found


def known_facts(raw: Mapping[str, float]) -> dict[str, float]:
    """A light curve's per-SN fields. Marks for unknown, such as -9, are dropped.

    z_c is taken as given, else from 1 + z_c = (1 + z_cmb) / (1 + VPEC / c).
    """
    facts = {name: raw[name] for name in ("z", "z_c", "peak_mjd") if raw.get(name, 0) > 0}
    facts |= {name: raw[name] for name in ("mwebv", "z_err") if raw.get(name, -1) >= 0}
    if 0 < raw.get("host_logmass", 0) < 20:
        facts["host_logmass"] = raw["host_logmass"]
    if "z_c" not in facts and raw.get("z_cmb", 0) > 0:
        velocity = raw.get("vpec", 0) / SPEED_OF_LIGHT
        facts["z_c"] = (raw["z_cmb"] - velocity) / (1 + velocity) if velocity > -1 else -1.0
    return facts


def empty_photometry() -> dict[str, Any]:
    return {"mjd": np.empty(0), "band": np.empty(0, dtype=str), "flux": np.empty(0), "flux_err": np.empty(0)}


def light_curve(snid: str, points: Mapping[str, Any], facts: Mapping[str, float], **labels: Any) -> LightCurve:
    return LightCurve(snid, **points, **known_facts(facts), **labels)  # type: ignore[arg-type]
