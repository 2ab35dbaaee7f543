"""MegaCam's passbands across its focal plane (Betoule et al. 2013). They are up to 80 Å bluer towards the edge."""

from functools import cache
from pathlib import Path

import numpy as np

from side.survey.download import fetch
from side.survey.lightcurve import LightCurve

DATASET = "megacam"
RADII = np.array([0, 2.3, 4.7, 7, 9.3, 11.7, 14, 16.3, 18.6, 21])
"""Where each filter was scanned, cm from the centre."""
TYPICAL = 5
"""The scan that is nearest to the median SN."""
_FIELDS = np.array([(36.496, -4.494), (150.117, 2.208), (214.867, 52.678), (333.879, -17.735)])
"""The centres of SNLS's four fields, degrees."""
_CM_A_DEGREE = 3600 / 0.187 * 13.5e-4
"""A pixel of 13.5 µm spans 0.187″."""


def place_of(curve: LightCurve) -> int:
    """Which scan is nearest to where an SN fell on the focal plane. One without coordinates takes the typical."""
    if curve.ra is None or curve.dec is None:
        return TYPICAL
    east, north = (curve.ra - _FIELDS[:, 0]) * np.cos(np.radians(curve.dec)), curve.dec - _FIELDS[:, 1]
    return int(np.abs(RADII - _CM_A_DEGREE * np.hypot(east, north).min()).argmin())


def passbands() -> dict[str, list[np.ndarray]]:
    """Each band's whole throughput at each of `RADII`, as two rows: Å and transmission."""
    return _passbands(tuple(fetch(DATASET)))


@cache
def _passbands(paths: tuple[Path, ...]) -> dict[str, list[np.ndarray]]:
    tables = {path.name: np.loadtxt(path, comments=["#", "@"], usecols=(0, 1), unpack=True) for path in paths}
    common = [table for name, table in tables.items() if name.endswith(".dat")]  # air, mirror, corrector and CCD

    def whole(scan: np.ndarray) -> np.ndarray:
        return np.stack([scan[0], scan[1].clip(min=0) * np.prod([np.interp(scan[0], *part) for part in common], 0)])

    return {band: [whole(tables[f"{band}{place}.list"]) for place in range(len(RADII))] for band in "griz"}
