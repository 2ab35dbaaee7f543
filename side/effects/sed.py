"""The mean SED as a parameter, in place of the published model's."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from side.errors import SideError, number
from side.priors import Population
from side.priors.effect import Effect, Knots, Restriction
from side.survey import Survey


class Sed(Effect):
    """A change of W0 at each knot of the BayeSN model, which all SNe share. A positive one is fainter.

    Each is a global `sed_WAVELENGTH_PHASE` in mag, such as `sed_4000_m10` at 4000 Å and -10 d. A grey change is
    degenerate with the brightness offset, and one shaped like dust nearly so with τ. The prior settles both.

    Args:
        sigma: The standard deviation of each knot's normal prior, mag. The published models differ from one another by
            about the default.
    """

    grid: Knots | None = None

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
        self.direct = tuple(name.replace("-", "m").replace(".", "p") for name in names)

    @property
    def pure_shifts(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.direct

    @property
    def nuisance_globals(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.direct

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return dict.fromkeys(self.direct, f"Normal(0, {self.sigma})")

    def knots(self, values: Mapping[str, Tensor]) -> Tensor:
        return torch.stack([values[name] for name in self.direct], -1).float()

    def on_grid(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Draws of the change, shape (draws, phases, wavelengths)."""
        assert self.grid is not None
        return np.stack([draws[name] for name in self.direct], -1).reshape(-1, *map(len, self.grid))

    def restrictions(self) -> dict[str, Restriction]:
        return {"the model's own SED": Restriction(pins=dict.fromkeys(self.direct, 0.0))}


def sed_of(population: Population) -> Sed | None:
    return next((effect for effect in population.effects if isinstance(effect, Sed)), None)
