"""From named columns to a light curve's points.

A row that is no measurement is marked here and judged later, since the survey's cuts may leave it out anyway.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from side.errors import SideError
from side.survey.lightcurve import FLUX_PER_MAG, ZERO_POINT, as_mjd
from side.survey.readers.columns import JANSKYS, KINDS
from side.survey.readers.text import MAX_POINTS, check_name, parse_number

JANSKY_ZERO_POINT = 8.9
"""The AB magnitude of 1 Jy."""
BLANK = ("", "nan", "na", "n/a", "#n/a", "null", "none", "--", "-")
YES, _NO = ("1", "1.0", "true", "t", "yes", "y", "<", ">"), (*BLANK, "0", "0.0", "false", "f", "no", "n")


class _Rows:
    """Reads columns, and notes each row's first fault."""

    def __init__(self, columns: Mapping[str, Any], where: Callable[[int], str]) -> None:
        self.columns, self.where, self.faults = columns, where, dict[int, str]()

    def numbers(self, name: str, low: float = -1e30, high: float = 1e30) -> np.ndarray:
        """A column, with NaN in its faulty rows."""
        cells = self.columns[name]
        try:
            values = np.array(cells, dtype=float)
            doubtful = (
                range(len(cells))
                if isinstance(cells, list) and "_" in "".join(cells)
                else np.flatnonzero(~np.isfinite(values)).tolist()
            )
        except (ValueError, TypeError):
            values, doubtful = np.zeros(len(cells)), range(len(cells))
        for row in doubtful:
            try:
                values[row] = parse_number(str(cells[row]), self.where(row), name)
            except SideError as error:
                values[row] = np.nan
                self.faults.setdefault(row, str(error))
        for row in np.flatnonzero((values <= low) | (values >= high)).tolist():
            limits = f"above {low:g}" if values[row] <= low else f"below {high:g}"
            self.faults.setdefault(
                row, f"{self.where(row)}: {name} must be {limits}, not {values[row]:g}. Mend or remove the row."
            )
            values[row] = np.nan
        return values

    def words(self, name: str) -> np.ndarray:
        return np.strings.lower(np.strings.strip(np.array(self.columns[name], dtype=str)))

    def upper_limits(self, kind: str) -> np.ndarray:
        """Rows that are marked as limits, or have a magnitude such as >20.5, or have no measurement."""
        found = np.zeros(len(self.columns["mjd"]), dtype=bool)
        if "upper_limit" in self.columns:
            found = np.isin(words := self.words("upper_limit"), YES)
            for row in np.flatnonzero(~found & ~np.isin(words, _NO)).tolist():
                self.faults[row] = f"{self.where(row)}: upper_limit must be 0 or 1, not {words[row]}. Mend the row."
        if isinstance(cells := self.columns[kind], list) and ("" in cells or {"<", ">"} & set("".join(cells))):
            found |= np.isin(self.words(kind).astype("U1"), ("<", ">", ""))
        if "depth" in self.columns:
            found |= _unmeasured(self.columns[kind], kind) & ~np.isnan(_optional(self.columns["depth"]))
        return found

    def negative(self) -> np.ndarray:
        """Rows whose `isdiffpos` says that the source was fainter than in the reference image."""
        found = np.isin(words := self.words("sign"), ("f", "false", "0", "0.0", "-1", "-1.0"))
        for row in np.flatnonzero(~found & ~np.isin(words, (*YES, *BLANK, "+1"))).tolist():
            self.faults[row] = f"{self.where(row)}: isdiffpos must be t, f, 1 or -1, not {words[row]}. Mend the row."
        return found


def kinds_in(columns: Mapping[str, Any]) -> list[str]:
    """The kinds of measurement that some columns hold, each with its error, in order of preference."""
    return [kind for kind in KINDS if kind in columns and f"{kind}_err" in columns]


def _unmeasured(cells: Any, kind: str) -> np.ndarray:
    """The cells that hold no measurement. A magnitude of 99 stands for none."""
    words = np.strings.lower(np.strings.strip(np.array(cells, dtype=str)))
    return np.isin(words, BLANK) | ((kind == "mag") & (_optional(cells) >= 90))


def rows_by_kind(columns: Mapping[str, Any]) -> dict[str, list[int]]:
    """A table's rows, by the first kind of measurement that each has. One that has none goes with the first kind."""
    kinds = kinds_in(columns)
    if len(kinds) == 1:
        return {kinds[0]: list(range(len(columns[kinds[0]])))}
    first = np.array([~_unmeasured(columns[kind], kind) for kind in kinds]).argmax(0)
    return {kind: np.flatnonzero(first == n).tolist() for n, kind in enumerate(kinds) if (first == n).any()}


def photometry(
    columns: Mapping[str, Any],
    where: Callable[[int], str],
    origin: str,
    header: Mapping[str, Any] | None = None,
    faults: Mapping[int, str] | None = None,
) -> dict[str, Any]:
    """A light curve's per-point fields, from columns keyed by quantity.

    Args:
        header: `zp_fluxcal`, `zp` and `system`, where the file gives one for all of its rows.
        faults: Those that the reader has already found, by row.
    """
    kind = next(iter(kinds_in(columns)), None)
    if kind is None or "mjd" not in columns or "band" not in columns:
        raise SideError(
            f"{origin}: light curves need the columns MJD, BAND, and FLUXCAL with FLUXCALERR (or FLUX, FLUXERR and ZP,"
            f" or MAG and MAGERR), but only these were recognised: {', '.join(columns) or 'none'}. Add or rename the"
            " missing ones."
        )
    if (count := len(columns["mjd"])) > MAX_POINTS:
        raise SideError(f"{origin}: an SN has more than the limit of {MAX_POINTS:,} points. Bin or trim it.")
    shared = {name: [str(value)] * count for name, value in (header or {}).items() if name != "zp" or kind == "flux"}
    rows = _Rows({**shared, **columns}, where)
    rows.faults |= faults or {}
    mjd, error, marks = as_mjd(rows.numbers("mjd")), rows.numbers(f"{kind}_err", low=0), {}
    if "system" in rows.columns:
        marks["system"] = np.where(np.isin(words := rows.words("system"), BLANK), "", words)
    if kind == "mag":
        flux = 10 ** (0.4 * (ZERO_POINT - rows.numbers("mag", 0, 50)))  # 0, 99 and -9 stand for no detection
        error = FLUX_PER_MAG * flux * error
    else:
        if kind == "flux" and "zp" not in rows.columns:
            raise SideError(f"{origin}: the flux has no zero point. Add a zp column, or call it FLUXCAL if it is 27.5.")
        if kind in ("flux", "fluxcal"):
            name = "zp" if kind == "flux" else "zp_fluxcal"
            zero_point = rows.numbers(name, -60, 60) if name in rows.columns else ZERO_POINT
        else:
            zero_point, marks["system"] = JANSKY_ZERO_POINT - 2.5 * np.log10(JANSKYS[kind[5:]]), np.full(count, "ab")
        scale = 10 ** (0.4 * (ZERO_POINT - zero_point))
        flux, error = rows.numbers(kind) * scale, error * scale
    if "sign" in columns:
        flux = np.where(rows.negative(), -np.abs(flux), flux)

    band = np.strings.strip(np.array(columns["band"], dtype=str))
    for row in np.flatnonzero(band == "").tolist():
        raise SideError(f"{where(row)}: the band is blank. Fill it in, or remove the row.")
    for row in np.flatnonzero(np.strings.find(band, "\ufffd") >= 0).tolist():
        check_name(str(band[row]), where(row))
    if "flags" in columns and (flags := _flags(columns["flags"])).any():
        marks["flags"] = flags
    if "exposure" in columns:
        marks["exposure"] = np.where(np.isin(words := rows.words("exposure"), (*BLANK, "0", "-9")), "", words)
    if "poor" in columns:
        marks["poor"] = rows.words("poor") == "1"
    if (limits := rows.upper_limits(kind)).any():
        marks["upper_limit"] = limits
    if rows.faults:
        marks["fault"] = np.array([rows.faults.get(row, "") for row in range(count)], dtype=object)
    return {"mjd": mjd, "band": band, "flux": flux, "flux_err": error, "pointing": _pointing(columns), "marks": marks}


def _flags(cells: Any) -> np.ndarray:
    """Bits, from decimal or hexadecimal numbers. Any other word counts as the lowest bit."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return np.nan_to_num(cells).clip(0).astype(np.int64)

    def bits(cell: str) -> int:
        try:
            return min(max(int(cell, 16) if "x" in cell else int(float(cell)), 0), 2**62)
        except (ValueError, OverflowError):
            return int(cell not in _NO)

    return np.array([bits(str(cell).strip().lower()) for cell in cells], dtype=np.int64)


def _optional(cells: Any) -> np.ndarray:
    """A column in which a cell with no usable value becomes NaN."""

    def value(cell: Any) -> float:
        try:
            return float(cell)
        except (ValueError, TypeError):
            return np.nan

    numeric = isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf"
    values = np.array(cells if numeric else [value(cell) for cell in cells], dtype=float)
    return np.where(np.isfinite(values) & (values >= 0) & (values < 1e30), values, np.nan)


def _pointing(columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Observing conditions, which only the counts instrument uses."""
    names = {"zp": "zero_point", "zp_err": "zero_point_error", "gain": "gain", "background": "background"}
    found = {name: _optional(columns[key]) for key, name in names.items() if key in columns}
    if "background" not in found and {"sky_sigma", "psf_sigma", "gain"} <= columns.keys():
        # SNANA gives the sky's noise in ADU a pixel. A Gaussian PSF takes in that of 4πσ² pixels.
        sky = _optional(columns["psf_sigma"]) * _optional(columns["sky_sigma"]) * found["gain"]
        found["background"] = 4 * np.pi * sky**2
    return found


def empty_photometry() -> dict[str, Any]:
    return {"mjd": np.empty(0), "band": np.empty(0, dtype=str), "flux": np.empty(0), "flux_err": np.empty(0)}
