"""Which of a light curve's points are measurements that the model can use."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from side.errors import SideError, listing
from side.survey.bands import STRAYING, Band, BandLibrary
from side.survey.facts import is_normal
from side.survey.journal import Journal
from side.survey.lightcurve import SNR_CUT, LightCurve

REJECTED_FLAGS = {"ZTF": 31, "ATLAS": 2**62 - 1}
"""What each survey's own tools reject: ZTF DR2's five lowest bits, and any error code of ATLAS's."""
_BEFORE_EXPLOSION, _BASELINE_POINTS, _BASELINE_SIGMAS, _BASELINE_SHARE = -30.0, 5, 5.0, 0.03
"""A band's baseline is doubted if, before this phase, so many points have a median that is this significant and this
share of the peak."""
_ANOTHER_CLOCK = 300.0
"""Days from the peak beyond which a whole file's dates are more likely on another clock than of the same SN."""
_CUTS, _STRAYS = (1.5, 10.0), 0.002
"""A survey's cut on each point's signal-to-noise ratio lies in this range, and this share of its points escape it."""
_CROWDED, _FEWEST_CROWDED = 0.05, 50
"""Such a cut matters if this share of the points, and at least so many, lie within one deviation above it."""


def without(curve: LightCurve, rows: np.ndarray, reason: str, journal: Journal) -> LightCurve:
    journal.points_left_out[reason] += int(rows.sum())
    return curve.take(~rows) if rows.any() else curve


def lost_files(curve: LightCurve, rows: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Each of an SN's files whose points are all among these rows, with a mask of them."""
    files = curve.marks.get("file", np.full(len(curve), curve.origin))
    return [(str(file), files == file) for file in np.unique(files[rows]) if rows[files == file].all()]


def measurements(curve: LightCurve, mask: int | None, journal: Journal) -> LightCurve:
    """The curve without upper limits, poor points, or points with these flag bits.

    None takes its survey's usual bits, and 0 keeps the poor points too.
    """
    bits = REJECTED_FLAGS.get(curve.survey.upper(), 0) if mask is None else mask
    cuts = {"upper_limit": "upper limits", "flags": "flagged", "poor": "failing the survey's usual quality cuts"}
    for mark in (mark for mark in cuts if mark in curve.marks and (mark != "poor" or mask != 0)):
        rows = curve.marks[mark] & bits != 0 if mark == "flags" else curve.marks[mark]
        journal.warnings += [
            f"{file}: all of its points are left out, as {cuts[mark]}." for file, _ in lost_files(curve, rows)
        ]
        curve = without(curve, rows, cuts[mark], journal)
    return curve


def within_phases(curve: LightCurve, low: float, high: float, reason: str, journal: Journal) -> LightCurve:
    """The curve between these rest-frame days from its peak."""
    rows = (curve.phase < low) | (curve.phase > high)
    for file, own in lost_files(curve, rows):
        if (nearest := np.abs(curve.phase[own]).min()) > _ANOTHER_CLOCK:
            journal.warnings.append(
                f"{file}: all of its points are left out, as they lie {nearest:.0f} d or more from the peak. Are its"
                " dates and the peak on one clock?"
            )
    return without(curve, rows, reason, journal)


def within_wavelengths(
    curve: LightCurve, bands: Mapping[str, Band], ends: Sequence[float] | None, journal: Journal
) -> LightCurve:
    """The curve without the bands that stray beyond some rest wavelengths, Å. One of inferred redshift keeps all."""
    if ends is None or curve.photometric:
        return curve
    observed = np.multiply(ends, 1 + (curve.z or 0))
    for name in (name for name in sorted(set(curve.band)) if bands[name].share_outside(*observed) > STRAYING):
        curve = without(curve, curve.band == name, f"band {name} is beyond survey.wavelengths", journal)
    return curve


def above_noise(curve: LightCurve, ratio: float | None, journal: Journal) -> LightCurve:
    """The curve without its points below a signal-to-noise ratio, and with a note of that cut at each of the others."""
    if ratio is None:
        return curve
    if curve.flux.any():  # a cadence has no fluxes yet
        curve = without(curve, curve.flux < ratio * curve.flux_err, "below survey.point_snr", journal)
    return replace(curve, pointing=curve.pointing | {SNR_CUT: np.full(len(curve), float(ratio))})


def censoring_warnings(curves: list[LightCurve]) -> list[str]:
    """A warning if a survey's points crowd against a signal-to-noise ratio that hardly any lie below."""
    ratios = np.concatenate([np.zeros(0), *(own.flux / own.flux_err.clip(1e-30) for own in map(sound, curves))])
    if (
        not len(ratios := ratios[np.isfinite(ratios)])
        or not _CUTS[0] < (edge := np.quantile(ratios, _STRAYS)) < _CUTS[1]
    ):
        return []
    crowded = np.count_nonzero(ratios < edge + 1)
    text = (
        f"Hardly any point is below {edge:.1f} σ, and {crowded} lie just above that. If the survey left out the fainter"
        f" ones, the rest are too bright on average. Set survey.point_snr={edge:.1f}, or use forced photometry."
    )
    return [text] * bool(crowded > max(_CROWDED * len(ratios), _FEWEST_CROWDED))


def baseline_warnings(curve: LightCurve) -> list[str]:
    """A warning if the flux before the explosion is steady, and is not zero."""
    found, early = [], curve.phase < _BEFORE_EXPLOSION
    if curve.sn_type and not is_normal(curve):  # other types rise for longer
        return []
    for band in np.unique(curve.band[early]):
        flux, error = (column[early & (curve.band == band)] for column in (curve.flux, curve.flux_err))
        if len(flux) < _BASELINE_POINTS:
            continue
        level, peak = np.median(flux), curve.flux[curve.band == band].max()
        steady = np.median(np.abs(flux - level) / error) < 1.5  # normal noise gives 0.67
        sure = abs(level) > _BASELINE_SIGMAS * 1.25 * np.median(error) / np.sqrt(len(flux))
        if steady and sure and abs(level) > _BASELINE_SHARE * peak > 0:
            found.append(f"by {100 * level / peak:+.0f} % of the peak in {band}")
    text = (
        f"{curve.snid} has a baseline that is not zero, long before its peak ({', '.join(found)}). Subtract that flux"
        " of the host or the reference image from all of its points."
    )
    return [text] * bool(found)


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
