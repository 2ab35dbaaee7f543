"""A normal error in distance that some SNe share. The ladder, the siblings and the velocity field are all of this kind.

    SN i's distance modulus gains  amplitude_i Σ_k modes_ik x_k

Each x_k is a global with a unit normal prior. Given them, the SNe are independent again, so the likelihood, the
selection, the mocks and NUTS need to know nothing more.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.priors.columns import weighted_sum
from side.priors.effect import Effect, Index
from side.survey import Survey

TYPICAL_ERROR = 0.05
"""About how well a light curve gives its SN's brightness, mag. It steers choices of method, and enters no posterior."""


class SharedDistance(Effect):
    """An effect whose SNe share errors in distance. A subclass defines `find_modes`, and may define `amplitude`.

    Attributes:
        prefix: The globals are `PREFIX_mode_N`.
        modes: Shape (SNe, modes), mag.
    """

    prefix: str
    modes: Tensor
    _rows: dict[str, np.ndarray] | None = None

    def find_modes(self, survey: Survey) -> np.ndarray:
        """The change of each SN's distance modulus for a unit of each mode, shape (SNe, modes), mag."""
        raise NotImplementedError

    def amplitude(self, given: Mapping[str, Tensor], index: Index) -> Tensor | float:
        """What multiplies the modes of some SNe, in a shape that broadcasts to (..., SNe)."""
        return 1.0

    def prepare(self, survey: Survey) -> None:
        if self._rows is None:  # the first survey settles the modes, and they then hold for any part of it
            found = self.find_modes(survey)
            self._rows = {snid: row for snid, row in zip(survey.snids, found, strict=True) if row.any()}
            self.nuisance_globals = tuple(f"{self.prefix}_mode_{number + 1}" for number in range(found.shape[1]))
        none = np.zeros(len(self.nuisance_globals))
        self.keep(modes=np.array([self._rows.get(snid, none) for snid in survey.snids]))

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return dict.fromkeys(self.nuisance_globals, "Normal(0, 1)")

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        if not self.nuisance_globals:
            return {}
        return farther(
            given, self.amplitude(given, index) * weighted_sum(given, self.nuisance_globals, self.modes[index])
        )

    def shared_variance(self, given: Mapping[str, Tensor]) -> Tensor:
        """The variance that the modes' priors give each SN's distance modulus, shape (..., SNe), mag²."""
        return self.amplitude(given, slice(None)) ** 2 * self.modes.square().sum(-1)

    def log_volume(self, given: Mapping[str, Tensor], variance: Tensor) -> Tensor:
        weight = self.amplitude(given, slice(None)) ** 2 / (variance + TYPICAL_ERROR**2)
        return -torch.log1p(weight.expand(*weight.shape[:-1], len(self.modes)) @ self.modes.square()).sum(-1) / 2


def farther(given: Mapping[str, Tensor], change: Tensor) -> dict[str, Tensor]:
    """What `Effect.population` returns to add some magnitudes to the SNe's distance moduli."""
    return {"offset": given["offset"] + change, "distance": given["distance"] + change}
