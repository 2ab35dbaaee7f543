"""One SN in several files or surveys. It is never counted twice."""

import re
from dataclasses import fields, replace

import numpy as np
from scipy.spatial import KDTree

from side.survey.hosts import lacks_spectrum
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve, joined_points

_SAME_TIME = 1e-4
"""Days. No survey takes two exposures in so short a time."""
_REPEATED = "a second copy of one exposure"
_OF_REDSHIFT = ("z", "z_c", "z_err", "z_cmb", "z_spec", "vpec", "heliocentric", "photometric")
_SAME_PLACE = np.radians(1.5 / 3600)
_SAME_PEAK, _SAME_REDSHIFT = 40.0, 0.01
"""Days, and redshift, within which two records may be one SN. Headers' peaks can be 25 d late."""
_IAU_NAME = re.compile(r"\d{4}[a-z]{1,4}")


def name_key(name: str) -> str:
    """What is left of a name without SN or AT before a year, leading zeros, case, or ZTF's _lc after it."""
    key = re.sub(r"^(sn|at)[ _]?(?=\d{4}[a-z])", "", name.strip().lower().removesuffix("_lc"))
    return key.lstrip("0") if key.isdecimal() else key


def could_be_one(first: LightCurve, second: LightCurve) -> bool:
    pairs = ((first.peak_mjd, second.peak_mjd, _SAME_PEAK), (first.z, second.z, _SAME_REDSHIFT))
    return all(a is None or b is None or abs(a - b) <= most for a, b, most in pairs)


def told_apart(curves: list[LightCurve], journal: Journal) -> list[LightCurve]:
    """Different SNe that two surveys gave one name: the later gets its SURVEY before it."""
    first: dict[str, LightCurve] = {}
    found = []
    for curve in curves:
        other = first.setdefault(curve.snid, curve)
        if curve.survey not in ("", other.survey) and not could_be_one(other, curve):
            name = f"{curve.survey}_{curve.snid}"
            journal.warnings.append(f"{curve.snid} names different SNe in two surveys. The later is renamed {name}.")
            curve = replace(curve, snid=name)
        found.append(curve)
    return found


def clock_warnings(curves: list[LightCurve]) -> list[str]:
    """One SN has one peak, so files that share an IAU name but not a peak are on different clocks."""
    first: dict[str, LightCurve] = {}
    found = []
    for curve in (curve for curve in curves if curve.peak_mjd and not curve.simulated):
        names = filter(_IAU_NAME.fullmatch, (name_key(curve.iauc), name_key(curve.snid)))
        other = next((first.setdefault(name, curve) for name in names), curve)
        if other.snid != curve.snid and (apart := abs((other.peak_mjd or 0) - (curve.peak_mjd or 0))) > _SAME_PEAK:
            found.append(
                f"{curve.snid} has the IAU name of {other.snid}, but a peak {apart:.0f} d from it, so they count as two"
                " SNe. If they are one, put both files on one clock."
            )
    return found


def _rough_peak(curve: LightCurve) -> float:
    """The given peak, or else the date of the brightest detection. Peaks are estimated only later."""
    brightness = np.nan_to_num(curve.flux * (curve.flux / curve.flux_err).clip(0, 3), nan=-np.inf)
    return curve.peak_mjd or float(curve.mjd[brightness.argmax()])


def same_objects(curves: list[LightCurve]) -> list[list[int]]:
    """The curves' positions, grouped by SN: those that share a name or a place, with a like peak and redshift."""
    by_name: dict[str, list[int]] = {}
    for i, curve in enumerate(curves):
        for key in {name_key(curve.snid), name_key(curve.iauc)} - {""}:
            by_name.setdefault(key, []).append(i)
    pairs = [(a, b) for own in by_name.values() for b in own for a in own[:8] if a < b]
    # Simulations reuse their fields' positions, so a place counts only with a peak to match.
    placed = [i for i, c in enumerate(curves) if c.ra is not None and len(c) and not c.simulated]
    if placed:
        ra, dec = np.radians([[curves[i].ra, curves[i].dec] for i in placed]).T  # type: ignore[arg-type]
        tree = KDTree(np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]))
        near = [(placed[a], placed[b]) for a, b in tree.query_pairs(_SAME_PLACE)]
        pairs += [(a, b) for a, b in near if abs(_rough_peak(curves[a]) - _rough_peak(curves[b])) <= _SAME_PEAK]
    group = list(range(len(curves)))

    def root(i: int) -> int:
        return i if group[i] == i else root(group[i])

    for a, b in pairs:
        if could_be_one(curves[a], curves[b]):
            low, high = sorted((root(a), root(b)))
            group[high] = low
    found: dict[int, list[int]] = {}
    for i in range(len(curves)):
        found.setdefault(root(i), []).append(i)
    return list(found.values())


def merged(curves: list[LightCurve], journal: Journal) -> LightCurve:
    """One SN with all of their exposures, each once. Each fact is that of the first curve which has it.

    A spectroscopic redshift goes before a photometric one, whichever curve has it.
    """
    lacking = [field.name for field in fields(LightCurve) if getattr(curves[0], field.name) is None]
    facts = {name: next((getattr(c, name) for c in curves if getattr(c, name) is not None), None) for name in lacking}
    best = next((c for c in curves if not (c.photometric or lacks_spectrum(c))), curves[0])
    facts["sigma_pec"] = best.sigma_pec  # it goes with that curve's z_err
    if best is not curves[0]:
        facts |= {name: getattr(best, name) for name in _OF_REDSHIFT} | {"z_source": "spectrum"}
    sample, points = "+".join(dict.fromkeys(curve.sample for curve in curves)), joined_points(curves)
    if not sample:
        points["marks"]["file"] = np.repeat([c.origin for c in curves], list(map(len, curves)))
    whole = replace(curves[0], **points, **facts, sample=sample)  # type: ignore[arg-type]

    # A later file's point goes if an earlier file measures the same time in the same filter, or has the very same row.
    source = np.repeat(np.arange(len(curves)), [len(c) for c in curves])
    filters = np.array([band.removeprefix(f"{c.sample}_") for c in curves for band in c.band.tolist()], dtype=str)
    measured = np.isfinite(whole.flux) & np.isfinite(whole.mjd)
    for mark in whole.marks.keys() & {"upper_limit", "poor"}:
        measured &= ~whole.marks[mark]
    rows, copies = np.flatnonzero(measured), np.zeros(len(whole), dtype=bool)
    first, later = rows[KDTree(whole.mjd[rows, None]).query_pairs(_SAME_TIME, output_type="ndarray").T]
    same_row = (whole.flux[first] == whole.flux[later]) & (whole.flux_err[first] == whole.flux_err[later])
    copies[later[(source[first] != source[later]) & (same_row | (filters[first] == filters[later]))]] = True
    journal.points_left_out[_REPEATED] += int(copies.sum())
    return whole.take(~copies)


def each_exposure_once(curve: LightCurve, journal: Journal) -> LightCurve:
    """The curve with one point for each exposure, whatever the fluxes of its rows. That point has their mean.

    An exposure is known by its name if it has one, and otherwise by its time and band. A date that is rounded may stand
    for several, so such rows are kept, with a warning.
    """
    if curve.errors_final or curve.simulated or not curve.flux.any():
        return curve
    name = curve.marks.get("exposure", np.full(len(curve), ""))
    timed = curve.marks.get("timed", np.zeros(len(curve), dtype=bool))
    owner, doubtful, now = np.arange(len(curve)), 0, list[int]()
    for row in np.lexsort((curve.mjd, curve.band)).tolist():
        now = [k for k in now if curve.band[k] == curve.band[row] and curve.mjd[row] - curve.mjd[k] < _SAME_TIME]
        twin = next((k for k in now if name[k] == name[row] or not (name[k] and name[row])), None)
        if twin is not None and ((name[twin] and name[row]) or (timed[twin] and timed[row])):
            owner[row] = twin
        else:
            doubtful += twin is not None
            now.append(row)
    if doubtful:
        journal.warnings.append(
            f"{curve.snid} has rows that repeat a time and a band ({doubtful}). If they are one exposure, it counts"
            " twice, so remove the copies."
        )
    kept, counts = owner == np.arange(len(curve)), np.bincount(owner, minlength=len(curve)).clip(1)
    if kept.all():
        return curve
    journal.points_left_out[_REPEATED] += int((~kept).sum())
    flux, error = (np.bincount(owner, column, len(curve)) / counts for column in (curve.flux, curve.flux_err))
    return replace(curve, flux=flux, flux_err=error).take(kept)
