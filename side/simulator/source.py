"""BayeSN's spectral energy distribution (Mandel et al. 2022; Karchev et al. 2024, eq. 1-4).

    Φ(t, λ) = Hsiao(t, λ) · 10^(-0.4 [M0 + δM + W0(t, λ) + θ1 W1(t, λ) + ε(t, λ)])

W0, W1 and ε are natural cubic splines over one grid of knots.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from side import assets
from side.errors import SideError
from side.simulator.sed_model import SedModel, spline_basis
from side.survey.readers.text import read_yaml

__all__ = ["MODELS", "BayeSN", "spline_basis", "template"]
MODELS = {"M20": (3500.0, 18500.0), "T21": (3500.0, 9500.0), "W22": (3500.0, 18500.0), "G26": (2800.0, 9500.0)}
"""The rest wavelengths, Å, that each was trained on. The knots of all but T21 reach further than any of their data."""
_PUBLISHED = {
    "M20": {"tau": 0.329, "sigma_0": 0.088, "R_V": 2.886},
    "T21": {"tau": 0.194, "sigma_0": 0.103, "R_V": 2.61},
    "W22": {"tau": 0.252, "sigma_0": 0.094, "R_V": 2.659},
    "G26": {"tau": 0.1716, "sigma_0": 0.1078, "mu_R": 1.8347, "sigma_R": 0.23},
}
"""The population that each was trained with, from its own BAYESN.YAML."""
_POPULATION_KEYS = {"TAUA": "tau", "SIGMA0": "sigma_0", "RV": "R_V", "MUR": "mu_R", "SIGMAR": "sigma_R"}
CENTRE_KEYS = ("L_FILTER_CEN_MIN", "L_FILTER_CEN_MAX")
"""SNANA's keys for the bluest and the reddest centre of a band that a model suits."""
_EDGES = np.array([0.875, 1.125])
"""Where a broad band ends, relative to its centre. So W22's centres of 4000 to 16500 Å give its 3500 to 18500."""
MODEL_KEYS = ("M0", "L_KNOTS", "TAU_KNOTS", "W0", "W1", "L_SIGMA_EPSILON")
FIRST_DAY, LAST_DAY = -19, 85
"""The phases of the template's first and last daily spectra. Beyond them it stays constant."""


@dataclass(frozen=True, eq=False)
class BayeSN(SedModel):
    """A trained model.

    Attributes:
        wavelengths: Knots in rest-frame Å, shape (L,).
        phases: Knots in rest-frame days, shape (T,).
        w0: Shape (L, T), mag. So is `w1`.
        epsilon_factor: Cholesky factor of ε at the inner wavelengths, wavelength running fastest.
        trained: The rest wavelengths of its training, Å, if they are known.
        population: The population that it was trained with, as arguments of `Priors`, as far as its file gives it.
    """

    m0: float
    wavelengths: np.ndarray
    phases: np.ndarray
    w0: np.ndarray
    w1: np.ndarray
    epsilon_factor: np.ndarray
    trained: tuple[float, float] | None = None
    population: dict[str, float] = field(default_factory=dict)
    days = np.arange(FIRST_DAY, LAST_DAY + 1.0)

    @classmethod
    def load(cls, model: str | Path) -> BayeSN:
        """One of the packaged models by name, or a user's BAYESN.YAML."""
        if model in MODELS:
            found = cls.from_arrays(assets.arrays(str(model)), str(model))
            return replace(found, trained=MODELS[str(model)], population=_PUBLISHED[str(model)])
        path = Path(str(model)).expanduser()
        path = path / "BAYESN.YAML" if path.is_dir() else path
        if not path.is_file():
            raise SideError(
                f"simulator.model={model} must be {', '.join(MODELS)}, SALT2, SALT3, the path of a"
                " BAYESN.YAML file, or a SALT model's folder."
            )
        return cls.from_arrays(read_yaml(path), str(path))

    @classmethod
    def from_arrays(cls, content: dict[str, Any], origin: str) -> BayeSN:
        def array(key: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
            try:
                values = np.array(content[key], dtype=float)
            except (KeyError, ValueError, TypeError):
                raise SideError(f"{origin}: {key} is missing or is not all numbers. Add or mend it.") from None
            if shape is None and (values.ndim != 1 or len(values) < 3 or not (np.diff(values) > 0).all()):
                raise SideError(f"{origin}: {key} must list three or more increasing numbers.")
            if not np.isfinite(values).all() or shape not in (None, values.shape):
                raise SideError(f"{origin}: {key} must be finite numbers of shape {shape}, not {values.shape}.")
            return values

        wavelengths, phases = array("L_KNOTS"), array("TAU_KNOTS")
        if wavelengths[0] < 1000 or wavelengths[-1] > 25000:
            raise SideError(f"{origin}: L_KNOTS must lie within the template's 1000 to 25000 Å.")
        grid, inner = (len(wavelengths), len(phases)), (len(wavelengths) - 2) * len(phases)
        for key, size in {"N_LAM": grid[0], "N_TAU": grid[1], "N_SIG": inner}.items():
            if key in content and array(key, ()) != size:
                raise SideError(
                    f"{origin}: {key} is {content[key]}, but L_KNOTS and TAU_KNOTS make it {size}. Mend it."
                )
        factor = array("L_SIGMA_EPSILON", (inner, inner))
        model = cls(float(array("M0", ())), wavelengths, phases, array("W0", grid), array("W1", grid), factor)
        keys = [key for key in _POPULATION_KEYS if content.get(key) is not None]
        keys = [key for key in keys if key != "RV" or not {"MUR", "SIGMAR"} <= {*keys}]
        model = replace(model, population={_POPULATION_KEYS[key]: float(array(key, ())) for key in keys})
        if not all(key in content for key in CENTRE_KEYS):
            return model
        ends = np.array([array(key, ()) for key in CENTRE_KEYS])
        if not np.isin(ends, model.wavelength_range).any():  # no band is centred on a last knot, so those are edges
            ends = (ends * _EDGES).round().clip(*model.wavelength_range)
        return replace(model, trained=(float(ends[0]), float(ends[1])))

    @property
    def centres(self) -> dict[str, float]:
        """The range of its training under `CENTRE_KEYS`."""
        return dict(zip(CENTRE_KEYS, (np.array(self.trained or self.wavelength_range) / _EDGES).tolist(), strict=True))

    def arrays(self) -> dict[str, np.ndarray]:
        values = (np.array(self.m0), self.wavelengths, self.phases, self.w0, self.w1, self.epsilon_factor)
        return dict(zip(MODEL_KEYS, values, strict=True))

    def templates(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        grid, spectra = template(low, high)
        return grid, spectra[None]

    @property
    def epsilon_size(self) -> int:
        return len(self.epsilon_factor)

    def knot_matrix(self) -> np.ndarray:
        """Maps (1, θ1, ε's unit normals) to the knots' values. Shape (2 + epsilon_size, T, L)."""
        epsilon = self.epsilon_factor.T.reshape(self.epsilon_size, len(self.phases), -1)
        return np.concatenate([[self.w0.T, self.w1.T], np.pad(epsilon, ((0, 0), (0, 0), (1, 1)))])


@cache
def template(low: float, high: float, step: float = 2.0) -> tuple[np.ndarray, np.ndarray]:
    """Midpoints of a fine grid from `low` to `high` Å, and the daily spectra there times the step: (days, grid)."""
    hsiao = assets.arrays("hsiao")
    edges = np.linspace(low, high, round((high - low) / step) + 1)
    grid = (edges[1:] + edges[:-1]) / 2
    return grid, CubicSpline(hsiao["wave"], hsiao["flux"], axis=1, bc_type="natural")(grid) * np.diff(edges)
