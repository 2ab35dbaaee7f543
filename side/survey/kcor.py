"""SNANA's kcor FITS files: a survey's filters, its primary standards, and each filter's offset."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from side.errors import SideError
from side.survey.readers.text import MAX_FITS_BYTES, read_bytes


@dataclass(frozen=True)
class KcorFilter:
    """Curves are two rows, of wavelength in Å and of value.

    Attributes:
        name: As in the file. Light curves name the filter by its last character.
        magnitude: The primary's, less the offset that SNANA takes from the SN's magnitudes.
        observed: False for a filter that the file uses only in the rest frame, for K-corrections.
    """

    name: str
    curve: np.ndarray
    primary: str
    spectrum: np.ndarray
    magnitude: float
    observed: bool


def read_kcor(path: Path) -> list[KcorFilter]:
    """The file's filters, but for those marked with *, which are shifted copies for SNANA's own systematics."""
    from astropy.io import fits

    content, found = read_bytes(path, MAX_FITS_BYTES), []
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as file:
            curves, spectra = file["FilterTrans"].data, file["PrimarySED"].data
            pairs = [
                pair for text in file[0].header.values() for pair in re.findall(r"rest (\S+) to obs (\S+)", str(text))
            ]
            rest_only = {rest for rest, _ in pairs} - {observer for _, observer in pairs}
            for column, row in enumerate(file["ZPoff"].data, 1):
                name, primary = row["Filter Name"].strip(), row["Primary Name"].strip()
                curve = np.array([curves.field(0), curves.field(column)], dtype=float)
                if name.startswith("*") or not (inside := np.flatnonzero(curve[1] > 0)).size:
                    continue
                spectrum = np.array([spectra.field(0), spectra[primary]], dtype=float)
                magnitude = float(row["Primary Mag"]) - float(row["ZPoff(SNpot)"])
                found.append(
                    KcorFilter(
                        name,
                        curve[:, max(inside[0] - 1, 0) : inside[-1] + 2],
                        primary,
                        spectrum,
                        magnitude,
                        name not in rest_only,
                    )
                )
    except Exception as error:  # astropy raises many types for a damaged file
        raise SideError(
            f"survey.kcor: {path} is not a kcor FITS file ({error}). Give the output of kcor.exe."
        ) from None
    return found


def _parts(label: str) -> tuple[str, str, str]:
    """The instrument, the band and the letter of a label such as CFA3K-B/h. What it does not give is blank."""
    stem, _, letter = label.rpartition("/") if label[-2:-1] == "/" else (label, "", "")
    instrument, _, band = stem.rpartition("-") if "-" in stem else ("", "", stem) if len(stem) == 1 else (stem, "", "")
    return instrument, band, letter or band * (len(band) == 1)


def matching_filters(label: str, names: Sequence[str]) -> list[str]:
    """The kcor filters that a light curve's label may mean.

    SNANA goes by the last letter alone. That is trusted here only if the rest of the label does not contradict it.
    """
    instrument, band, letter = _parts(label)
    if exact := [name for name in names if label in (name, name.replace("/", "-"))]:
        return exact[:1]
    lettered = [name for name in names if name[-1] == letter]
    if len(label) == 1:
        return lettered
    if instrument and band and (named := [name for name in names if _parts(name)[:2] == (instrument, band)]):
        return [name for name in named if name in lettered] or named

    def agrees(name: str) -> bool:
        other, own_band, _ = _parts(name)
        first, second = sorted((instrument.lower(), other.lower()), key=len)
        return second.startswith(first) and (band == own_band or not band or "/" not in name or "/" not in label)

    return list(filter(agrees, lettered))


def mismatch_warnings(made_with: list[str], given: str | None) -> list[str]:
    """A simulation is on the calibration that it was made with, which need not be the real survey's."""
    own = Path(given).name.removesuffix(".gz") if given else "side's own filters"
    return [
        f"These light curves were simulated with {name}, but are read with {own}. Offsets of 0.02 mag between two"
        " calibrations can move Ωm by 0.02. Give that file in survey.kcor if you have it."
        for name in sorted(set(made_with))
        if name.removesuffix(".gz") != own
    ]
