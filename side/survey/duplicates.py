"""One SN in several files or surveys. It is never counted twice."""

import re
from dataclasses import fields, replace

import numpy as np
from scipy.spatial import KDTree

from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve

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


def same_objects(curves: list[LightCurve]) -> list[list[int]]:
    """The curves' positions, grouped by SN: those that share a name or a place, with a like peak and redshift."""
    by_name: dict[str, list[int]] = {}
    for i, curve in enumerate(curves):
        for key in {name_key(curve.snid), name_key(curve.iauc)} - {""}:
            by_name.setdefault(key, []).append(i)
    pairs = [(a, b) for own in by_name.values() for b in own for a in own[:8] if a < b]
    # Simulations reuse their fields' positions, so a place counts only with a peak to match.
    placed = [i for i, c in enumerate(curves) if c.ra is not None and c.peak_mjd is not None and not c.simulated]
    if placed:
        ra, dec = np.radians([[curves[i].ra, curves[i].dec] for i in placed]).T  # type: ignore[arg-type]
        tree = KDTree(np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]))
        pairs += [(placed[a], placed[b]) for a, b in tree.query_pairs(_SAME_PLACE)]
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


def merged(curves: list[LightCurve]) -> LightCurve:
    """One SN with all of their points, each once. Each fact is that of the first curve which has it."""

    def joined(block: str) -> dict[str, np.ndarray]:
        found = {}
        for name, example in {k: v for curve in curves for k, v in getattr(curve, block).items()}.items():
            blank = np.nan if block == "pointing" else "" if example.dtype.kind in "UO" else 0
            found[name] = np.concatenate(
                [getattr(c, block).get(name, np.full(len(c), blank, example.dtype)) for c in curves]
            )
        return found

    columns = {name: np.concatenate([getattr(c, name) for c in curves]) for name in ("mjd", "band", "flux", "flux_err")}
    lacking = [field.name for field in fields(LightCurve) if getattr(curves[0], field.name) is None]
    facts = {name: next((getattr(c, name) for c in curves if getattr(c, name) is not None), None) for name in lacking}
    facts["sigma_pec"] = curves[0].sigma_pec  # it goes with that curve's z_err
    sample = "+".join(dict.fromkeys(curve.sample for curve in curves))
    marks = joined("marks") | (
        {} if sample else {"file": np.repeat([c.origin for c in curves], list(map(len, curves)))}
    )
    whole = replace(curves[0], **columns, **facts, sample=sample, pointing=joined("pointing"), marks=marks)  # type: ignore[arg-type]
    source, first = np.repeat(np.arange(len(curves)), [len(c) for c in curves]), dict[tuple, int]()
    rows = zip(whole.mjd.tolist(), whole.flux.tolist(), whole.flux_err.tolist(), source.tolist(), strict=True)
    return whole.take(np.array([first.setdefault(tuple(row), own) == own for *row, own in rows], dtype=bool))
