"""The mean SED as a parameter, in place of the published model's."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from side.effects.band_means import band_means
from side.errors import SideError, number
from side.priors import Population
from side.priors.effect import Effect, Knots, Restriction
from side.survey import Survey

_FEATURES = np.round(2500 * np.exp(0.1 * np.arange(12)), -1)
"""Rest-frame Å. A band is about 0.25 wide in ln λ, so it averages away anything finer."""


def _tents(wavelength: np.ndarray) -> np.ndarray:
    """Each is 1 at its own feature and 0 at its neighbours. The bluest holds its value further to the blue."""
    beyond = np.append(_FEATURES, _FEATURES[-1] ** 2 / _FEATURES[-2])
    return np.stack([np.interp(wavelength, beyond, row) for row in np.eye(len(_FEATURES), len(beyond))], -1)


class Sed(Effect):
    """A change of W0 at each knot of the BayeSN model, which all SNe share. A positive one is fainter.

    Each is a global `sed_WAVELENGTH_PHASE` in mag, such as `sed_4000_m10` at 4000 Å and -10 d. A grey change is
    degenerate with the brightness offset, and one shaped like dust nearly so with τ. The prior settles both.

    A photometric redshift is read from features of the SED that lie between the knots. So if any redshift is inferred,
    there are also finer changes `sed_feature_WAVELENGTH`, which are the same at every phase.

    Args:
        sigma: The standard deviation of each knot's normal prior, mag. The published models differ from one another by
            about the default.
    """

    grid: Knots | None = None
    features: tuple[str, ...] = ()
    by_features: Tensor

    def __init__(self, sigma: float = 0.05) -> None:
        super().__init__()
        self.sigma = number("priors.effects.sed.sigma", sigma, 1e-6, 1)

    def for_model(self, knots: Knots) -> Self:
        other = copy.copy(self)
        other.grid = knots
        return other

    def prepare(self, survey: Survey) -> None:
        if self.grid is None:
            raise SideError("The sed effect needs the simulator's model. Make the priors with side.simulator.bind.")
        names = (f"sed_{w:g}_{t:g}" for t in self.grid.phases for w in self.grid.wavelengths)
        self.knot_names = tuple(name.replace("-", "m").replace(".", "p") for name in names)
        if survey.photometric.any() or self.features:
            self.features = tuple(f"sed_feature_{wavelength:g}" for wavelength in _FEATURES)
            self.keep(by_features=band_means(survey, np.ones(len(survey.owner), dtype=bool), _tents))
        self.direct = self.knot_names + self.features

    @property
    def pure_shifts(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.direct

    @property
    def nuisance_globals(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.direct

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return dict.fromkeys(self.direct, f"Normal(0, {self.sigma})")

    def knots(self, values: Mapping[str, Tensor]) -> Tensor:
        return torch.stack([values[name] for name in self.knot_names], -1).float()

    def magnitudes(self, values: Mapping[str, Tensor], normals: Tensor) -> Tensor | None:
        if not self.features:
            return None
        return torch.stack([values[name] for name in self.features], -1).float() @ self.by_features.T

    def on_grid(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Draws of the change, shape (draws, phases, wavelengths)."""
        assert self.grid is not None
        return np.stack([draws[name] for name in self.knot_names], -1).reshape(-1, *map(len, self.grid))

    def restrictions(self) -> dict[str, Restriction]:
        return {"the model's own SED": Restriction(pins=dict.fromkeys(self.direct, 0.0))}


def sed_of(population: Population) -> Sed | None:
    return next((effect for effect in population.effects if isinstance(effect, Sed)), None)
