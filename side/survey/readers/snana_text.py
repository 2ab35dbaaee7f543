"""SNANA's text format: `KEY: value` lines, then `VARLIST:` and one `OBS:` row a point."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from side.errors import SideError
from side.files import write
from side.survey.facts import light_curve
from side.survey.hosts import quantiles
from side.survey.journal import Journal
from side.survey.lightcurve import ZERO_POINT, LightCurve, as_mjd
from side.survey.readers.columns import FACTS, locate, plain_label, probabilities, quantity
from side.survey.readers.further import further_facts
from side.survey.readers.photometry import empty_photometry, photometry
from side.survey.readers.text import check_name, parse_number
from side.survey.readers.unread import is_harmless, name_unread

_PAIR = re.compile(r"(?:^|\s)([A-Za-z_]\w*(?:-Z)?)\s*:")
_PRIVATE = re.compile(r"(?m)^PRIVATE\((\w+)\) *:(.*)")
_COLUMN_KEY = re.compile(r"(?i)VAR(LIST|NAMES)\b")
_FRAME = re.compile(r"(?i)\([^)]*\b(helio|cmb)")
"""As in `REDSHIFT_FINAL: 0.013 +- 0.005 (SPEC-Z, HELIO)`, where the remark overrules the key."""
_SOURCE = re.compile(r"(?i)\([^)]*\b(photo|spec|host)-z")
"""A remark such as `(PHOTO-Z, HELIO)` says where the redshift comes from. YSE's HOST-Z is a spectrum of the host."""


def parse_snana(lines: list[str], origin: str, journal: Journal) -> LightCurve:
    """Read one file. NVAR, NOBS and END are not trusted: columns go by name, and every OBS row counts."""
    labels: list[str] = []
    rows: list[list[str]] = []
    places: list[int] = []
    faults: dict[int, str] = {}
    header: list[tuple[str, str, str]] = []
    for number, line in enumerate(lines, 1):
        line = line.partition("#")[0].strip()
        if line[:4].upper() == "OBS:":
            cells = line[4:].split()
            if not labels:
                raise SideError(f"{origin}, line {number}: this OBS row comes before any VARLIST. Mend or remove it.")
            if len(cells) < len(labels):
                fault = f"this OBS row has {len(cells)} values for the {len(labels)} columns of VARLIST"
                faults[len(rows)] = f"{origin}, line {number}: {fault}. Mend or remove it."
                cells += ["nan"] * (len(labels) - len(cells))
            rows.append(cells)
            places.append(number)
        elif _COLUMN_KEY.match(line):
            found = line.replace(":", " ").split()[1:]
            if rows and found != labels:
                raise SideError(f"{origin}, line {number}: a second, different VARLIST. Keep one SN in a file.")
            labels = found
        elif line[:5].upper() == "SPEC:":
            continue
        elif len(parts := _PAIR.split(line)) > 1 and not parts[0]:
            where = f"{origin}, line {number}"
            header += [(key.upper(), text.strip(), where) for key, text in zip(parts[1::2], parts[2::2], strict=True)]
        elif labels and len(line.split()) >= len(labels) and re.match(r"(\S{0,5}\s+)?\d{4,}\.?\d*\s", line):
            raise SideError(f"{origin}, line {number}: this looks like a row of photometry. Start it with 'OBS:'.")

    words = {key: text for key, text, _ in reversed(header)}
    names = {check_name(text, where) for key, text, where in header if key == "SNID"}
    if len(names) != 1:
        raise SideError(f"{origin}: {'there are several SNIDs' if names else 'there is no SNID'}. Give it one.")
    snid = names.pop()
    known = {named[0]: text for key, text in words.items() if (named := quantity(key))}
    points = empty_photometry()
    if rows:
        columns = {name: [row[i] for row in rows] for name, i in locate(labels, origin).items()}
        whole = {band for row, band in enumerate(columns.get("band", ())) if row not in faults}
        for row in (row for row in faults if "band" in columns and columns["band"][row] not in whole):
            raise SideError(faults[row])  # no cut can tell which point it was
        scale = {name: known[name].split()[0] for name in ("zp_fluxcal", "system") if known.get(name)}
        if {"zpt", "zpsys"} <= set(map(plain_label, labels)) and "fluxcal" in columns and "zp_fluxcal" not in scale:
            columns["zp_fluxcal"] = columns["zp"]
            if any(not re.fullmatch(r"27\.50*", cell) for cell in columns["zp"]):
                journal.warnings.append(
                    f"{origin}: ZPT with ZPSYS marks a file of sncosmo's, whose FLUXCAL is on the zero point ZPT. It is"
                    f" read so. If it is on {ZERO_POINT}, add the line 'ZP_FLUXCAL: {ZERO_POINT}'."
                )
        points = photometry(columns, lambda row: f"{origin}, line {places[row]}", origin, scale, faults)
    name_unread(journal, origin, (key for key, text in words.items() if not is_harmless(key, [text])))
    bands = columns["band"] if rows else None
    name_unread(
        journal, origin, (name for i, name in enumerate(labels) if not is_harmless(name, (r[i] for r in rows), bands))
    )
    if words.get("NOBS", "").isdecimal() and int(words["NOBS"][:9]) > len(rows) and "END" not in words:
        journal.warnings.append(f"{origin} has {len(rows)} of its NOBS = {words['NOBS']} rows and no END. Is it whole?")
    facts, peaks = _facts(header)
    if peaks:
        facts["peak_mjd"] = _choose_peak(snid, peaks, points, journal)
    labelled = {"survey": words.get("SURVEY", ""), "origin": origin, "errors_final": words.get("ERRORS_FINAL") == "1"}
    labelled["simulated"] = any(key.startswith("SIM_") for key in words)
    entries = [*words.items(), *_PRIVATE.findall("\n".join(lines))]
    labelled |= {"probabilities": probabilities(entries), "facts": further_facts(entries, snana=True)}
    identity = {"iauc": known.get("iauc", ""), "sn_type": known.get("sn_type") or words.get("TYPE", "")}
    identity["host"] = known.get("host", "")
    for name in ("ra", "dec"):
        with suppress(ValueError, IndexError):  # whatever needs them says so if they are missing
            facts[name] = float(known.get(name, "").split()[0])
    vectors = [words.get(f"HOSTGALZ_QUANTILE_{key}", "").split() for key in ("PERCENT", "ZPHOT")]
    levels = [parse_number(text, origin, "HOSTGALz_QUANTILE_PERCENT") for text in vectors[0]]
    identity |= quantiles([*words.items(), *zip(levels, vectors[1], strict=False)], origin)
    return light_curve(snid, points, facts | identity, words.get("SNANA_VERSION", ""), **labelled)


def _meaning(key: str, text: str) -> tuple[str, int] | None:
    """The quantity of a header's line, and its rank. A redshift whose key names no frame is in that of its remark."""
    known, frame = quantity(key), _FRAME.search(text)
    if known and frame and plain_label(key) in ("redshiftfinal", "redshift", "z"):
        return "z" if frame[1].lower() == "helio" else "z_cmb", 9
    return known


def _facts(header: list[tuple[str, str, str]]) -> tuple[dict[str, float], list[float]]:
    """The header's numbers by quantity, and every peak date in it."""
    entries = [
        (known, key, text, at) for key, text, at in header if (known := _meaning(key, text)) and known[0] in FACTS
    ]
    facts: dict[str, float] = {}
    errors: dict[str, float] = {}
    peaks: list[float] = []
    for (name, _), key, text, where in sorted(entries, key=lambda entry: entry[0]):
        first, _, rest = text.replace("+/-", "+-").replace("±", "+-").partition("+-")
        word = [*first.split(), ""][0]
        if word.lower() in ("", "nan", "null", "none"):
            continue
        value = parse_number(word, where, key)
        if name == "peak_mjd":
            peaks += [as_mjd(value)] if value > 0 and as_mjd(value) not in peaks else []
        elif name not in facts or (name != "vpec" and facts[name] < 0):
            facts[name] = value
            if name == "z":
                facts["heliocentric"] = "HEL" in f"{key} {text}".upper()
            if name in ("z", "z_c", "z_cmb") and (remark := _SOURCE.search(text)):
                facts.setdefault("z_mask", 4 if remark[1].lower() == "photo" else 1)
            if name in ("z", "z_c", "z_cmb", "photo_z") and rest.split():
                errors[name] = parse_number(rest.split()[0], where, f"the error of {key}")
    if "photo_z" in errors:
        facts.setdefault("photo_z_err", errors.pop("photo_z"))
    if "z" in errors:
        facts.setdefault("z_helio_err", errors.pop("z"))
    if errors:
        facts.setdefault("z_err", errors.get("z_c", errors.get("z_cmb", 0.0)))
    return facts, peaks


def _choose_peak(snid: str, peaks: list[float], points: Mapping[str, np.ndarray], journal: Journal) -> float:
    """Of several dates, the one inside the data and, between equals, nearest to the best detection."""
    mjd = points["mjd"]
    if len(peaks) == 1 or not len(mjd):
        return peaks[0]
    best = mjd[np.argmax(np.nan_to_num(points["flux"] / points["flux_err"]))]
    peak = min(peaks, key=lambda date: (not mjd.min() <= date <= mjd.max(), abs(date - best)))
    if np.ptp(peaks) > 0.1:
        journal.warnings.append(
            f"{snid} has the peak dates {', '.join(map(str, peaks))}. Using {peak}, nearest its data."
        )
    return peak


def write_snana(path: Path, curve: LightCurve, extra: Mapping[str, float] | None = None) -> None:
    """Write a light curve so that it reads back unchanged. `extra` adds header keys."""
    for name in (name for name in (curve.snid, curve.host or "") if "#" in name or _PAIR.search(f" {name}")):
        raise SideError(f"The name {name!r} cannot be written in SNANA's format. Rename it without # or ':'.")
    header = {
        "SURVEY": curve.survey or "UNKNOWN",
        "SNID": curve.snid,
        "REDSHIFT_HELIO": curve.z,
        "REDSHIFT_CMB": curve.z_c and f"{curve.z_c} +- {curve.z_err}",
        "RA": curve.ra,
        "DEC": curve.dec,
        "MWEBV": curve.mwebv,
        "PEAKMJD": curve.peak_mjd,
        "HOSTGAL_LOGMASS": curve.host_logmass,
        "HOSTGAL_NAME": curve.host,
        "HOSTGAL_PHOTOZ": None if curve.photo_z is None else f"{curve.photo_z} +- {curve.photo_z_err or -9}",
        **{f"HOSTGAL_ZPHOT_Q{percent:03.0f}": z for percent, z in curve.photo_z_quantiles or ()},
        "MASK_REDSHIFT_SOURCE": {"spectrum": 1, "photometry": 4}.get(curve.z_source),
        "ERRORS_FINAL": 1 if curve.errors_final else None,
        **{key.upper(): value for key, value in curve.probabilities.items()},
        **{key.upper(): value for key, value in curve.facts.items() if not re.search("[#:]", str(value))},
        **(extra or {}),
    }
    names = {"zero_point": "ZEROPT", "zero_point_error": "ZEROPT_ERR", "gain": "GAIN", "background": "BACKGROUND"}
    columns = {"MJD": curve.mjd, "FLT": curve.band, "FIELD": np.full(len(curve), "NULL")}
    columns |= {"FLUXCAL": curve.flux, "FLUXCALERR": curve.flux_err}
    columns |= {names[name]: np.nan_to_num(values, nan=-9) for name, values in curve.pointing.items() if name in names}
    lines = [f"{key}: {value}" for key, value in header.items() if value is not None]
    lines += [f"NOBS: {len(curve)}", f"NVAR: {len(columns)}", f"VARLIST: {' '.join(columns)}"]
    lines += [f"OBS: {' '.join(map(str, row))}" for row in zip(*(c.tolist() for c in columns.values()), strict=True)]
    write(path, "\n".join([*lines, "END:", ""]))
