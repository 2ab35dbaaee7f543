"""SNANA's FITS format: a HEAD table of SNe that points into a PHOT table of observations."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from side.errors import SideError
from side.survey.facts import light_curve
from side.survey.hosts import is_quantile, quantiles
from side.survey.journal import Journal
from side.survey.lightcurve import LABELS, ZERO_POINT, LightCurve
from side.survey.readers.columns import FACTS, is_probability, locate, probabilities
from side.survey.readers.further import further_facts
from side.survey.readers.photometry import empty_photometry, photometry
from side.survey.readers.text import MAX_FITS_BYTES, MAX_SUPERNOVAE, check_name, read_bytes
from side.survey.readers.unread import is_harmless, name_unread

_SEPARATOR = -777
_QUANTILES = ("HOSTGALZ_QUANTILE_PERCENT", "HOSTGALZ_QUANTILE_ZPHOT")
"""The only columns that hold a vector in each row and are read. HOSTGALz_NBIN_QUANTILE_ZPHOT counts those in use."""
_MEANINGFUL_KEY = re.compile(r"(?!SIM).*(ZP|ZERO|MAGSYS|UNIT|OFFSET|SCALE|CORR|APPLY)")
"""The keys of a FITS header mostly describe the file and the program that wrote it. Only such ones are examined."""


def read_fits_table(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The plain columns of a file's first table, in native byte order, and the keys of its headers."""
    from astropy.io import fits

    content = read_bytes(path, MAX_FITS_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as file:
            if file[1].size > len(content) or file[1].header["TFIELDS"] > 999:
                raise ValueError("its table is cut short")
            table = file[1].data
            columns = {name.upper(): np.asarray(table[name]) for name in table.names}
            native = {
                name: values.astype(str if values.dtype.kind in "SU" else values.dtype.newbyteorder("="))
                for name, values in columns.items()
                if (values.ndim == 1 or name in _QUANTILES) and values.dtype.kind in "SUiuf"
            }
            keys = {**file[1].header, **file[0].header}
            return native, {k: str(v).strip() for k, v in keys.items() if not re.match(r"T(UNIT|ZERO|SCAL)\d", k)}
    except Exception as error:  # astropy raises many types for a damaged file
        raise SideError(f"{path} is not a readable FITS table ({error}). Copy or make it again.") from None


def read_snana_fits(head_path: Path, journal: Journal) -> list[LightCurve]:
    stem = re.sub(r"(?i)\.gz$", "", head_path.name)
    stem = re.sub(r"(?i)head(?=\.fits$)", lambda found: "PHOT" if found[0].isupper() else "phot", stem)
    phot_path = next((p for p in (head_path.with_name(stem + end) for end in ("", ".gz")) if p.exists()), None)
    if phot_path is None or phot_path == head_path:
        raise SideError(f"{head_path}: SNANA FITS comes as NAME_HEAD.FITS and NAME_PHOT.FITS. Put both in one folder.")
    (head, head_keys), (phot, phot_keys) = read_fits_table(head_path), read_fits_table(phot_path)
    keys = head_keys | phot_keys
    if missing := [name for name in ("SNID", "PTROBS_MIN", "PTROBS_MAX") if name not in head]:
        raise SideError(f"{head_path} lacks the columns {', '.join(missing)}. Is it an SNANA HEAD file?")
    if len(head["SNID"]) > MAX_SUPERNOVAE:
        raise SideError(f"{head_path} has more than the limit of {MAX_SUPERNOVAE:,} SNe. Analyse a part of them.")

    def by_quantity(table: dict[str, np.ndarray], path: Path) -> dict[str, np.ndarray]:
        values = list(table.values())
        return {name: values[i] for name, i in locate(list(table), str(path)).items()}

    unread = {key: [text] for key, text in keys.items() if _MEANINGFUL_KEY.match(key)} | head | phot
    name_unread(journal, str(head_path), (name for name, values in unread.items() if not is_harmless(name, values)))
    if made_with := keys.get("KCOR_FILE", "").rstrip("&").rpartition("/")[2]:
        journal.kcors.append(made_with)
    named = by_quantity(head, head_path)
    facts = {k: v for k, v in named.items() if k in (*FACTS, "ra", "dec") and v.dtype.kind != "U"}
    labels = {"survey": keys.get("SURVEY", ""), "simulated": any(name.startswith("SIM_") for name in head)}
    identified = {"heliocentric": "REDSHIFT_HELIO" in head}
    columns = by_quantity(phot, phot_path)
    chances, by_percentile = list(filter(is_probability, head)), list(filter(is_quantile, head))
    varying = {name: own.tolist() for name, own in head.items() if own.ndim == 1 and (own != own[:1]).any()}
    if "mjd" not in columns:
        raise SideError(f"{phot_path} has no MJD column. Is it an SNANA PHOT file?")

    def one(index: int) -> LightCurve:
        where = f"{head_path}, row {index + 1}"
        first, last = head["PTROBS_MIN"][index], head["PTROBS_MAX"][index]  # counted from 1, both included
        whole = all(isinstance(pointer, np.integer) for pointer in (first, last))
        if not (whole and 0 <= first - 1 <= last <= len(columns["mjd"])):
            raise SideError(f"{where} points to rows {first} to {last}, outside {phot_path.name}. Are they a pair?")
        rows = np.arange(first - 1, last)
        rows = rows[columns["mjd"][rows] != _SEPARATOR]
        points = empty_photometry()
        if len(rows):
            own = {name: values[rows] for name, values in columns.items()}
            scale = named["zp_fluxcal"][index] if "zp_fluxcal" in named else keys.get("ZP_FLUXCAL", ZERO_POINT)
            points = photometry(
                own, lambda row: f"{phot_path}, row {rows[row] + 1}", str(phot_path), {"zp_fluxcal": scale}
            )
        known = {name: float(values[index]) for name, values in facts.items() if np.isfinite(values[index])}
        identity: dict[str, Any] = {name: str(named[name][index]) for name in LABELS if name in named}
        pairs = [(name, head[name][index]) for name in by_percentile]
        if all(name in head and head[name].ndim == 2 for name in _QUANTILES):
            counts = head.get("HOSTGALZ_NBIN_QUANTILE_ZPHOT")
            used = slice(None if counts is None else max(int(counts[index]), 0))
            pairs += zip(*(head[name][index][used].tolist() for name in _QUANTILES), strict=False)
        identity |= quantiles(pairs, where)
        snid = check_name(str(head["SNID"][index]).strip(), where)
        own_labels: dict[str, Any] = {
            "origin": where,
            "probabilities": probabilities((name, head[name][index]) for name in chances),
        }
        own_labels["facts"] = further_facts(((name, own[index]) for name, own in varying.items()), snana=True)
        return light_curve(
            snid, points, known | identity | identified, keys.get("SNANA_VERSION", ""), **labels, **own_labels
        )

    curves = []
    for index in range(len(head["SNID"])):
        with journal.catching():
            curves.append(one(index))
    return curves
