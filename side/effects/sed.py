"""The mean SED as a parameter, in place of the published model's."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from torch import Tensor

from side.effects.band_means import band_means
from side.errors import SideError, number
from side.priors import Population
from side.priors.columns import stack
from side.priors.effect import Effect, Knots, Restriction
from side.survey import Survey

_FEATURES = np.round(2500 * np.exp(0.1 * np.arange(14)), -1)
"""Rest-frame Å. A band is about 0.25 wide in ln λ, so it averages away anything finer."""
_FOR_REDSHIFTS = 12
"""Inferred redshifts alone need only so many of them, from the blue."""
_LARGE_SURVEY = 200
"""With so many SNe, each feature is crossed by about 50 bands, whose mean is good to a tenth of the feature's prior."""
_PIVOT_PHASE, _PHASE_SPAN = 10.0, 25.0
"""A feature's slope is its change in so many rest-frame days, about that phase."""


def _tents(wavelength: np.ndarray, count: int) -> np.ndarray:
    """Each is 1 at its own feature and 0 at its neighbours. The bluest holds its value further to the blue."""
    beyond = np.append(_FEATURES[:count], _FEATURES[count - 1] ** 2 / _FEATURES[count - 2])
    return np.stack([np.interp(wavelength, beyond, row) for row in np.eye(count, count + 1)], -1)


class Sed(Effect):
    """A change of W0 at each knot of the BayeSN model, which all SNe share. A positive one is fainter.

    Each is a global `sed_WAVELENGTH_PHASE` in mag, such as `sed_4000_m10` at 4000 Å and -10 d. A grey change is
    degenerate with the brightness offset, and one shaped like dust nearly so with τ. The prior settles both.

    The SED also has structure between the knots. The globals `sed_feature_WAVELENGTH` free it, and each
    `sed_feature_WAVELENGTH_slope` lets one of those change with phase. A photometric redshift is read from that
    structure, so the first kind are always there if any redshift is inferred.

    Args:
        sigma: The standard deviation of each knot's normal prior, mag. The published models differ from one another by
            about the default.
        features: Whether there are both kinds of finer features. `auto` has them in a survey of 200 SNe or more.
    """

    grid: Knots | None = None
    features: tuple[str, ...] = ()
    by_features: Tensor

    def __init__(self, sigma: float = 0.05, features: bool | str = False) -> None:
        super().__init__()
        self.sigma = number("priors.effects.sed.sigma", sigma, 1e-6, 1)
        if not isinstance(features, bool) and features != "auto":
            raise SideError(f"priors.effects.sed.features={features} is not an option. Choose from: auto, true, false.")
        self.with_slopes = features

    def for_model(self, knots: Knots) -> Self:
        other = copy.copy(self)
        other.grid = knots
        return other

    def prepare(self, survey: Survey) -> None:
        if self.grid is None:
            raise SideError("The sed effect needs the simulator's model. Make the priors with side.simulator.bind.")
        names = (f"sed_{w:g}_{t:g}" for t in self.grid.phases for w in self.grid.wavelengths)
        self.knot_names = tuple(name.replace("-", "m").replace(".", "p") for name in names)
        if self.with_slopes == "auto":  # the first survey settles it, and it then holds for any other
            self.with_slopes = len(survey) >= _LARGE_SURVEY
        if self.with_slopes or survey.photometric.any() or self.features:
            count = len(_FEATURES) if self.with_slopes else _FOR_REDSHIFTS
            self.features = tuple(f"sed_feature_{wavelength:g}" for wavelength in _FEATURES[:count])
            found = band_means(survey, np.ones(len(survey.owner), dtype=bool), _tents, count)
            if self.with_slopes:
                self.features += tuple(f"{name}_slope" for name in self.features)
                found = np.hstack([found, found * (survey.points("phase")[:, None] - _PIVOT_PHASE) / _PHASE_SPAN])
            self.keep(by_features=found)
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
        return stack(values, self.knot_names).float()

    def magnitudes(self, values: Mapping[str, Tensor], normals: Tensor) -> Tensor | None:
        if not self.features:
            return None
        return stack(values, self.features).float() @ self.by_features.T

    def on_grid(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Draws of the change, shape (draws, phases, wavelengths)."""
        assert self.grid is not None
        return np.stack([draws[name] for name in self.knot_names], -1).reshape(-1, *map(len, self.grid))

    def restrictions(self) -> dict[str, Restriction]:
        return {"the model's own SED": Restriction(pins=dict.fromkeys(self.direct, 0.0))}


def sed_of(population: Population) -> Sed | None:
    return next((effect for effect in population.effects if isinstance(effect, Sed)), None)
