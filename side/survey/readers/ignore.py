"""SNANA's .IGNORE files, which name the observations that are not to be used."""

from pathlib import Path

import numpy as np

from side.errors import SideError, listing
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve, as_mjd
from side.survey.readers.text import data_lines, parse_number
from side.survey.readers.unread import name_unread

_TOLERANCE = 0.002
"""Days within which SNANA takes two dates for one. It is the rounding of an MJD in single precision."""
_ROUNDING = 0.6
"""A rounded date is off by up to this share of its last digit, since some have been rounded twice."""


def _named_row(curve: LightCurve, date: str, band: str, where: str) -> np.ndarray:
    """The nearest observation in that band, as a mask. The match is as exact as the coarser of the two dates."""
    own = next((places for places in (1, 2) if np.allclose(curve.mjd.round(places), curve.mjd, 0, 1e-6, True)), 9)
    rounding = _ROUNDING * 10.0 ** -min(len(date.partition(".")[2]), own)
    in_band = (
        (curve.band == band) | np.strings.endswith(curve.band, f"/{band}") | np.strings.endswith(curve.band, f"-{band}")
    )
    distance = np.abs(curve.mjd - as_mjd(parse_number(date, where, "MJD")))
    distance = np.where(in_band & (distance <= _TOLERANCE + rounding), distance, np.inf)
    return np.arange(len(curve)) == distance.argmin() if np.isfinite(distance).any() else np.zeros(len(curve), bool)


def apply_ignore(path: Path, curves: list[LightCurve], journal: Journal) -> list[LightCurve]:
    """The curves without the rows that the file names by date, or by the PHOTFLAG bits of its PHOTFLAG_MSKREJ."""
    places: dict[str, list[int]] = {}
    for i, curve in enumerate(curves):
        places.setdefault(curve.snid, []).append(i)
    curves, unmatched = list(curves), []

    def drop(i: int, rows: np.ndarray) -> bool:
        if count := int(rows.sum()):
            journal.count_read(curves[i].snid, count)
            journal.points_left_out[f"named in {path.name}"] += count
            curves[i] = curves[i].take(~rows)
        return bool(count)

    for number, (key, *words) in data_lines(path):
        where = f"{path}, line {number}"
        if key.upper() == "IGNORE:":
            if len(words) < 3:
                raise SideError(f"{where}: expected 'IGNORE: SNID MJD band'. Mend or remove the line.")
            own = places.get(words[0], [])
            if own and not any(drop(i, _named_row(curves[i], words[1], words[2], where)) for i in own):
                unmatched.append(str(number))
        elif key.upper() == "PHOTFLAG_MSKREJ:":
            if not (words and words[0].isdecimal() and int(words[0]) < 2**62):
                raise SideError(f"{where}: expected 'PHOTFLAG_MSKREJ: MASK', with a whole number. Mend the line.")
            for i in (i for i, curve in enumerate(curves) if "flags" in curve.marks):
                drop(i, curves[i].marks["flags"] & int(words[0]) != 0)
        else:
            name_unread(journal, where, [key.rstrip(":")])
    if unmatched:
        journal.warnings.append(f"{path}: no observation matches line {listing(unmatched)}.")
    return curves
