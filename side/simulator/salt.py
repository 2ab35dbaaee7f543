"""SALT2 and SALT3 (Guy et al. 2007; Kenworthy et al. 2021). With the host's dust they are Brout & Scolnic's (2021).

    Φ(t, λ) = x0 [M0(t, λ) + x1 M1(t, λ)] · 10^(-0.4 [c CL(λ) + ε(λ)])
    -2.5 log10 x0 = m0 + μ + δM - α₀ x1 + β₀ c

x1 is side's θ1, and c its `c_int`. ε is the colour dispersion. x0 is sncosmo's, without SNANA's `MAG_OFFSET`.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator, make_interp_spline

from side.effects.colour import Colour, Tripp
from side.effects.populations import ColourExcess
from side.errors import SideError
from side.priors.effect import Effect, Knots
from side.priors.parameters import REFERENCE_ALPHA
from side.simulator.sed_model import SedModel, salt_colour_law, spline_basis
from side.simulator.source import FIRST_DAY, LAST_DAY, template
from side.survey.download import fetch
from side.survey.readers.text import data_lines, parse_number, read_lines

MODELS = {"SALT2": "SALT2.B21", "SALT3": "SALT3.DOVEKIE"}
"""The trainings of Pantheon+ (Brout et al. 2022) and of Popovic et al. (2025)."""
_FILE_UNIT = 1e-12
_M0 = -29.615
"""Gives Pantheon+'s absolute magnitude of -19.25. `M_offset` is counted from it."""
_EDGES = np.array([0.85, 1.15])
"""Where a broad band ends, relative to its centre. A model's files give its range as that of the bands' centres."""
_KNOT_STEP = 0.17
"""Between knots, in ln λ. It is about that between broad bands, whose dispersions SALT takes as independent."""
_PHASES = np.array([-15.0, 0.0, 15.0, 30.0, 45.0])
_STEP = 2.0
"""Of the grid over which a band is integrated, Å."""
_TRIPP = {"width": 0.1, "beta": 3.1, "mean": 0.0}
"""The colours of a sample without a model of its dust, and their usual slope."""


@dataclass(frozen=True, eq=False)
class Salt(SedModel):
    """A trained model.

    Attributes:
        grid: The rest wavelengths of `surfaces` and `errors`, Å.
        surfaces: M0 and M1 in erg/s/cm²/Å, shape (2, days, grid).
        errors: The relative error of a band's flux at x1 = 0, by its centre. Shape (days, grid).
        dispersion: The colour dispersion by a band's centre, mag. Shape (grid,).
        law: The colour law's coefficients. It is a polynomial within `law_ends`.
        centres: The bluest and the reddest centre of a band that the model suits, Å.
        snana_offset: SNANA makes the model fainter by this, mag, so its x0 is that much larger.
    """

    days: np.ndarray
    grid: np.ndarray
    surfaces: np.ndarray
    errors: np.ndarray
    dispersion: np.ndarray
    law: np.ndarray
    law_ends: np.ndarray
    centres: np.ndarray
    snana_offset: np.ndarray
    population: dict[str, float] = field(default_factory=lambda: {"sigma_0": 0.1, "A_V": 0.0, "R_V": 3.1})
    m0, phases, steps, trained = _M0, _PHASES, 4, None

    @staticmethod
    def is_at(model: str) -> bool:
        """Whether a name or a folder is that of a SALT model."""
        return model in (*MODELS, *MODELS.values()) or any(Path(model).expanduser().glob("salt*template_0.dat*"))

    @classmethod
    def load(cls, model: str) -> Salt:
        """A published model by name, or a folder as SNANA or sncosmo has it. Its files may be gzipped."""
        name = MODELS.get(model, model)
        folder = fetch(f"salt/{name}")[0].parent if name in MODELS.values() else Path(model).expanduser()
        (days, grid, m0), (*axes, m1) = (_surface(_file(folder, f"template_{number}")) for number in (0, 1))
        if not (all(map(np.array_equal, (days, grid), axes)) and np.allclose(np.diff(days, 2), 0, atol=1e-6)):
            raise SideError(f"{folder}: the two templates must share one grid, with evenly spaced phases.")
        if any(folder.glob("salt*_lc_relative_variance_0.dat*")):
            variance = _surface_at(_file(folder, "lc_relative_variance_0"), days, grid)
            variance *= _surface_at(_file(folder, "lc_dispersion_scaling"), days, grid) ** 2
        else:  # SALT3's is the variance of the flux itself
            in_band = np.maximum(m0 @ _broad_bands(grid, grid).T, 1e-30)
            variance = _surface_at(_file(folder, "lc_variance_0"), days, grid) / in_band**2
        law, ends = _colour_law(_file(folder, "color_correction"))
        info = "\n".join(line for path in folder.glob("SALT*.INFO") for line in read_lines(path))
        centres = np.array(_numbers_after("RESTLAMBDA_RANGE:", 2, info) or ends)
        dispersion = np.interp(grid.clip(*centres), *_columns(_file(folder, "color_dispersion"), 2))
        offset = np.array((_numbers_after("MAG_OFFSET:", 1, info) or [0.0])[0])
        errors = np.sqrt(variance.clip(0, 1))
        return cls(days, grid, _FILE_UNIT * np.stack([m0, m1]), errors, dispersion, law, ends, centres, offset)

    @classmethod
    def from_arrays(cls, content: dict[str, Any]) -> Salt:
        return cls(**{name.removeprefix("salt_"): array for name, array in content.items()})

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"salt_{each.name}": getattr(self, each.name) for each in fields(self) if each.name != "population"}

    def without_errors(self) -> Salt:
        """The model with neither its colour dispersion nor its variance, as SNANA's mocks with dust have it."""
        return replace(self, errors=0 * self.errors, dispersion=0 * self.dispersion)

    @cached_property
    def wavelengths(self) -> np.ndarray:  # type: ignore[override]
        low, high = (self.centres * _EDGES).clip(*self.spectral_range)
        return np.round(np.geomspace(low, high, round(np.log(high / low) / _KNOT_STEP) + 1), -1)

    @property
    def spectral_range(self) -> tuple[float, float]:
        return float(self.grid[0]), float(self.grid[-1])

    @property
    def knots(self) -> Knots:
        knots = super().knots
        knots.standardised = False
        return knots

    @cached_property
    def _known(self) -> dict[tuple[float, float], tuple[np.ndarray, np.ndarray]]:
        return {}

    def templates(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Beyond its own wavelengths M0 is Hsiao's template at the same brightness, and M1 is zero."""
        if (low, high) not in self._known:
            grid, hsiao = template(low, high, _STEP)
            hsiao = hsiao[(self.days.round().clip(FIRST_DAY, LAST_DAY) - FIRST_DAY).astype(int)]
            within = (grid >= self.grid[0]) & (grid <= self.grid[-1])
            found = make_interp_spline(self.grid, self.surfaces, axis=2)(grid) * (grid[1] - grid[0]) * within
            found[0] += hsiao * ~within * found[0].sum() / hsiao[:, within].sum()
            self._known[low, high] = grid, found
        return self._known[low, high]

    def knot_matrix(self) -> np.ndarray:
        """Each knot's ε is independent, and as large as gives a broad band the dispersion on average."""
        knots, fine = self.wavelengths, np.geomspace(*self.wavelength_range, 200)
        kept = np.square(_broad_bands(fine, fine) @ spline_basis(knots)(fine)).sum(1).mean()
        epsilon = np.diag(np.interp(knots, self.grid, self.dispersion) / np.sqrt(kept))
        rows = np.vstack([np.zeros(len(knots)), np.full(len(knots), -REFERENCE_ALPHA), epsilon])
        return rows[:, None].repeat(len(self.phases), 1)

    def colour_law(self, wavelength: np.ndarray) -> np.ndarray:
        return salt_colour_law(wavelength.clip(*self.spectral_range), self.law.tolist(), self.law_ends.tolist())

    def relative_error(self, phase: np.ndarray, wavelength: np.ndarray) -> np.ndarray | None:
        at = np.stack([phase.clip(*self.days[[0, -1]]), wavelength.clip(*self.spectral_range)], -1)
        return RegularGridInterpolator((self.days, self.grid), self.errors)(at) if self.errors.any() else None

    def mean_sed(self, phases: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
        grid, own = self.templates(*self.spectral_range)
        hsiao = template(*self.spectral_range, _STEP)[1][
            (phases.round().clip(FIRST_DAY, LAST_DAY) - FIRST_DAY).astype(int)
        ]
        ratio = ((self.in_days(phases) @ own[0]) / hsiao.clip(min=1e-30) / _FILE_UNIT).clip(min=1e-3)
        return -2.5 * np.log10([np.interp(wavelengths, grid, row) for row in ratio])

    def effects(self, published: bool = False) -> dict[str, Effect]:
        if published:
            return {"colour": Colour(**_TRIPP), "tripp": Tripp(REFERENCE_ALPHA, 0.0)}
        return {"colour": Colour(), "tripp": Tripp(), "colour_excess": ColourExcess()}


def _broad_bands(centres: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The weights of top-hat bands on a grid, shape (centres, grid)."""
    inside = np.abs(grid / centres[:, None] - 1) < 0.11
    return inside / inside.sum(1, keepdims=True)


def _file(folder: Path, name: str) -> Path:
    if not (found := sorted(folder.glob(f"salt*_{name}.dat*"))):
        raise SideError(f"The SALT model in {folder} has no file salt2_{name}.dat or salt3_{name}.dat. Copy it whole.")
    return found[0]


def _columns(path: Path, count: int) -> np.ndarray:
    """A file's numbers, shape (columns, rows)."""
    try:
        table = np.loadtxt(read_lines(path), ndmin=2)
    except ValueError:
        table = np.full((1, 1), np.nan)
    if table.shape[1] == count and np.isfinite(table).all() and len(table) > 1:
        return table.T
    for line, words in data_lines(path):
        if len([parse_number(word, f"{path}, line {line}", "each value") for word in words]) != count:
            raise SideError(f"{path}, line {line}: give {count} numbers.")
    raise SideError(f"{path} must hold rows of {count} finite numbers. Is it whole?")


def _surface(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The phases, wavelengths and values of a file that has those three columns."""
    phase, wavelength, values = _columns(path, 3)
    (days, row), (grid, column) = (np.unique(own, return_inverse=True) for own in (phase, wavelength))
    found = np.full((len(days), len(grid)), np.nan)
    found[row, column] = values
    if len(values) != found.size or np.isnan(found).any() or min(found.shape) < 4:
        raise SideError(f"{path} must give each of its phases once at the same wavelengths. Is it whole?")
    return days, grid, found


def _surface_at(path: Path, days: np.ndarray, grid: np.ndarray) -> np.ndarray:
    *axes, values = _surface(path)
    for axis, (own, wanted) in enumerate(zip(axes, (days, grid), strict=True)):
        values = make_interp_spline(own, values, k=1, axis=axis)(wanted.clip(own[0], own[-1]))
    return values


def _numbers_after(key: str, count: int, text: str) -> list[float]:
    found = re.search(rf"(?m)^\s*{re.escape(key)}" + r"\s+(-?\d+\.?\d*)" * count, text)
    return [float(word) for word in found.groups()] if found else []


def _colour_law(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the wavelengths between which they hold."""
    text = "\n".join(read_lines(path))
    numbers = [parse_number(word, str(path), "each coefficient") for word in text.partition("Salt2")[0].split()]
    ends = [end for side in ("min", "max") for end in _numbers_after(f"Salt2ExtinctionLaw.{side}_lambda", 1, text)]
    if (
        _numbers_after("Salt2ExtinctionLaw.version", 1, text) != [1]
        or len(ends) != 2
        or numbers[:1] != [len(numbers) - 1]
    ):
        raise SideError(
            f"{path} must hold a colour law of version 1: the number of coefficients, each one, and the lines"
            " Salt2ExtinctionLaw.version, .min_lambda and .max_lambda."
        )
    return np.array(numbers[1:]), np.array(ends)
