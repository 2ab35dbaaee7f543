"""The distance ladder: SNe in hosts of known distance measure the absolute magnitude, and the others then give H0."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from side.effects.shared_distance import SharedDistance, farther
from side.errors import SideError, is_number, number
from side.priors.effect import Index, Restriction
from side.survey import Survey
from side.survey.calibrators import KEY, HostDistances

FIDUCIAL_HUBBLE = 73.24
"""The default H0 of the cosmology from which every distance is measured, km/s/Mpc."""
_DUST = ("tau", "mu_R", "sigma_R")


class Ladder(SharedDistance):
    """Adds the global `H0` in km/s/Mpc. `M_offset` is then the SNe's absolute magnitude, less the model's own.

    A calibrator lies at its host's distance, whatever its redshift. The errors of the hosts' distances are the modes.

    Args:
        distances: `cepheids`, `trgb`, or the path of a table with the columns `snid`, `host`, `mu` and `mu_err`.
        covariance: The path of the hosts' whole covariance in mag², which takes the place of `mu_err`.
        H0: The prior of H0.
        own_dust: Give the calibrators their own `tau_calibrators`, `mu_R_calibrators` and `sigma_R_calibrators`.
    """

    prefix = "ladder"
    needs = {"M_offset": "effects=[ladder] measures H0 within a cosmology. Use effects=[cosmology,ladder]."}
    acts_first = True
    hubble = FIDUCIAL_HUBBLE
    dust: tuple[str, ...] = ()
    calibrator: Tensor

    def __init__(
        self,
        distances: str = "cepheids",
        covariance: str | None = None,
        H0: Any = "Uniform(50, 100)",
        own_dust: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(own_dust, bool):
            raise SideError(f"{KEY}.own_dust={own_dust} must be true or false.")
        self.distances, self.covariance = str(distances), None if covariance is None else str(covariance)
        self.setting, self.own_dust = number(f"{KEY}.H0", H0, 1, 500) if is_number(H0) else H0, own_dust

    def host_distances(self) -> HostDistances:
        return HostDistances.read(self.distances, self.covariance)

    def for_hubble_constant(self, hubble: float) -> Self:
        other = copy.copy(self)
        other.hubble = hubble
        return other

    def find_modes(self, survey: Survey) -> np.ndarray:
        if not survey.calibrators.any():
            raise SideError(
                "effects=[ladder] has no calibrators. Keep some SNe whose hosts' distances are known. In Python, read"
                " the survey with calibrators=ladder.host_distances()."
            )
        none = [0.0] * max(len(curve.host_mu_modes or ()) for curve in survey.curves)
        return np.array([curve.host_mu_modes or none for curve in survey.curves])

    def prepare(self, survey: Survey) -> None:
        super().prepare(survey)
        self.keep(calibrator=survey.calibrators, modes=self.modes.numpy() * survey.calibrators[:, None])

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        if self.calibrator.all():
            raise SideError("Every SN is a calibrator, so none measures H0. Add SNe in the Hubble flow.")
        self.dust = tuple(name for name in _DUST if self.own_dust and name in table and not is_number(table[name]))
        dust = {f"{name}_calibrators": table[name] for name in self.dust}
        return {"H0": self.setting} | dust | super().priors(table)

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        calibrator, found = self.calibrator[index], super().population(given, index)
        if "H0" in given:  # a free curve of distances has none
            found = farther(found, -5 * torch.log10(given["H0"] / self.hubble) * ~calibrator)
        own = (name for name in _DUST if f"{name}_calibrators" in given)
        return found | {name: given[f"{name}_calibrators"].where(calibrator, given[name]) for name in own}

    def covariates(self) -> list[Tensor]:
        return [self.calibrator.float()]

    def restrictions(self) -> dict[str, Restriction]:
        return {"one dust population": Restriction(ties={f"{name}_calibrators": name for name in self.dust})}
