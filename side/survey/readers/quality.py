"""The columns by which surveys mark poor photometry. Each means the same in every layout that has it."""

from collections.abc import Mapping, Sequence

import numpy as np

from side.survey.readers.photometry import BLANK, YES

Cells = Mapping[str, Sequence[str]]
"""A table's columns, by their labels in lower case and without punctuation."""
_ZTF_LIMITS = {"infobitssci": (-np.inf, 2.0**25), "scisigpix": (-np.inf, 25.0), "sciinpseeing": (-np.inf, 4.0)}
"""The cuts of Masci et al. (2023)."""
_ZTF_SOUND_CODES = {"0", "57", "58", "62", *BLANK}
"""Of ZTF's procstatus, 57, 58 and 62 concern the catalogue or the request, and not the flux."""
_RUBIN_PIXELS = ("bad", "edge", "crcenter", "saturatedcenter", "suspectcenter", "nodatacenter")
_RUBIN_FLAGS = ("invalidpsfflag", "diffpixelflagsnodatacenter", *(f"pixelflags{name}" for name in _RUBIN_PIXELS))
"""Each says that the centre of the source lies on bad pixels."""

QUALITY = {*_ZTF_LIMITS, "procstatus", *_RUBIN_FLAGS, "psffluxflag", "psfdifffluxflag"}
"""The columns that `poor_rows` reads."""


def outside(cells: Cells, limits: Mapping[str, tuple[float, float]]) -> np.ndarray:
    """The rows in which any of these columns that the table has holds a number beyond its limits."""

    def beyond(cell: str, low: float, high: float) -> bool:
        try:
            return float(cell) <= low or float(cell) >= high
        except ValueError:
            return False

    found = np.zeros(len(next(iter(cells.values()), ())), dtype=bool)
    for name in limits.keys() & cells.keys():
        found |= np.array([beyond(cell, *limits[name]) for cell in cells[name]], dtype=bool)
    return found


def among(cells: Sequence[str], words: Sequence[str]) -> np.ndarray:
    return np.array([cell.lower() in words for cell in cells], dtype=bool)


def poor_rows(cells: Cells) -> np.ndarray:
    """The rows that fail ZTF's or Rubin's usual cuts, in any of their columns that the table has."""
    poor = outside(cells, _ZTF_LIMITS)
    for row, codes in enumerate(cells.get("procstatus", ())):
        poor[row] |= not {code.strip().lower().removesuffix(".0") for code in codes.split(",")} <= _ZTF_SOUND_CODES
    own_flag = "psfdifffluxflag" if "psfdiffflux" in cells else "psffluxflag"
    for name in {own_flag, *_RUBIN_FLAGS} & cells.keys():
        poor |= among(cells[name], YES)
    return poor
