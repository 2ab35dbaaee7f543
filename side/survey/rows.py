"""Which of a light curve's points are measurements that the model can use."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from side.errors import SideError, listing
from side.survey.bands import Band, BandLibrary
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve

REJECTED_FLAGS = {"ZTF": 31, "ATLAS": 2**62 - 1}
"""What each survey's own tools reject: ZTF DR2's five lowest bits, and any error code of ATLAS's."""


def without(curve: LightCurve, rows: np.ndarray, reason: str, journal: Journal) -> LightCurve:
    journal.points_left_out[reason] += int(rows.sum())
    return curve.take(~rows) if rows.any() else curve


def measurements(curve: LightCurve, mask: int | None, journal: Journal) -> LightCurve:
    """The curve without upper limits, or points with these flag bits. None takes its survey's usual ones."""
    if "upper_limit" in curve.marks:
        curve = without(curve, curve.marks["upper_limit"], "upper limits", journal)
    if "flags" in curve.marks:
        bits = REJECTED_FLAGS.get(curve.survey.upper(), 0) if mask is None else mask
        curve = without(curve, curve.marks["flags"] & bits != 0, "flagged", journal)
    return curve


def flag_warnings(curves: list[LightCurve]) -> list[str]:
    """For curves whose flags nobody has judged."""
    flags = [c.marks["flags"] for c in curves if "flags" in c.marks and c.survey.upper() not in REJECTED_FLAGS]
    if not flags or not (every := np.concatenate(flags)).any():
        return []
    bits = [f"{2**bit} ({count})" for bit in range(62) if (count := np.count_nonzero(every & 2**bit))]
    return [
        f"{np.count_nonzero(every)} points with a PHOTFLAG are kept. Bits, and how many points: {listing(bits)}."
        " Name the bad ones in survey.reject_flags=[BIT,...], or set survey.reject_flags=0 to keep them all."
    ]


def in_own_systems(curve: LightCurve, bands: Mapping[str, Band], library: BandLibrary) -> LightCurve:
    """The curve with fluxes that its file gives in another magnitude system converted to each band's."""
    if "system" not in curve.marks:
        return curve
    factor = np.ones(len(curve))
    for name, system in set(zip(curve.band.tolist(), curve.marks["system"].tolist(), strict=True)):
        try:
            factor[(curve.band == name) & (curve.marks["system"] == system)] = library.conversion(bands[name], system)
        except SideError as error:
            raise SideError(f"{curve.origin}: {error}") from None
    return replace(curve, flux=curve.flux * factor, flux_err=curve.flux_err * factor)


def sound(curve: LightCurve) -> LightCurve:
    """The curve without its faulty rows."""
    return curve.take(curve.marks["fault"] == "") if "fault" in curve.marks else curve
