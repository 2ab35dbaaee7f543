"""Distances as parameters: flat wCDM, and each SN's peculiar velocity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.errors import number
from side.priors.effect import Effect, Index, Restriction
from side.survey import Survey
from side.survey.lightcurve import SPEED_OF_LIGHT

_RULE = np.polynomial.legendre.leggauss(6)


def log_distance(z: Tensor, omega_m: Tensor | float, w: Tensor | float) -> Tensor:
    """5 log10 of the comoving distance in units of c / H0, in flat wCDM without radiation. Arguments broadcast."""
    end, axes = z.log1p(), max(torch.as_tensor(part).ndim for part in (z, omega_m, w))
    nodes, weights = (torch.tensor(part).to(z).view(-1, *[1] * axes) for part in _RULE)
    x = end * (nodes + 1) / 2  # in ln(1 + z) the integrand is smooth enough for six Gauss nodes
    integrand = (omega_m * x.exp() + (1 - omega_m) * ((1 + 3 * w) * x).exp()).rsqrt()
    return 5 * (end * (weights / 2 * integrand).sum(0)).log10()


class Cosmology(Effect):
    """`omega_m`, `w`, and `M_offset`, a brightness offset in mag that also stands for H0.

    They set the mean of δM, which is then an SN's Hubble residual from the simulator's fiducial cosmology.

    Args:
        fiducial: The simulator's Ωm.
    """

    pure_shifts = ("omega_m", "w", "M_offset")
    z: Tensor
    reference: Tensor

    def __init__(
        self,
        omega_m: Any = "Uniform(0, 1)",
        w: Any = "Uniform(-2, 0)",
        M_offset: Any = "Uniform(-0.5, 0.5)",
        fiducial: float = 0.28,
    ) -> None:
        super().__init__()
        self.settings = {"omega_m": omega_m, "w": w, "M_offset": M_offset}
        self.fiducial = number("priors.effects.cosmology.fiducial", fiducial, 0, 1)

    def prepare(self, survey: Survey) -> None:
        z = survey.each("z_c")
        self.keep(z=z, reference=log_distance(torch.from_numpy(z), self.fiducial, -1.0).numpy())

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return self.settings

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        change = log_distance(self.z[index], given["omega_m"], given["w"]) - self.reference[index]
        return {"offset": given["offset"] + given["M_offset"] + change, "distance": given.get("distance", 0) + change}

    def covariates(self) -> list[Tensor]:
        return [self.z, self.z.log()]

    def restrictions(self) -> dict[str, Restriction]:
        return {"cosmological constant": Restriction(pins={"w": -1.0})}


class PeculiarVelocities(Effect):
    """Draws each SN's velocity and redshift error, and moves it to the distance that follows.

    This takes the place of eq. 20's linear σ_μ, so δM becomes the intrinsic scatter alone. The small change of
    distance is taken in the fiducial cosmology, and no SN comes nearer than a tenth of its nominal redshift.
    """

    nuisances = 1
    owner: Tensor
    z: Tensor
    spread: Tensor

    def __init__(self, fiducial: float = 0.28) -> None:
        super().__init__()
        self.fiducial = number("priors.effects.peculiar_velocities.fiducial", fiducial, 0, 1)

    def prepare(self, survey: Survey) -> None:
        z = survey.each("z_c")
        self.keep(
            owner=survey.owner,
            z=z,
            spread=np.hypot(survey.velocity_scatter / SPEED_OF_LIGHT, survey.each("z_err") / (1 + z)),
        )

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        return {"sigma_mu": torch.zeros_like(given["sigma_mu"])}

    def magnitudes(self, values: Mapping[str, Tensor], normals: Tensor) -> Tensor:
        velocity = normals[..., 0] * self.spread
        true = ((self.z - velocity) / (1 + velocity)).clamp(min=0.1 * self.z)
        change = log_distance(true, self.fiducial, -1.0) - log_distance(self.z, self.fiducial, -1.0)
        return change.index_select(1, self.owner)

    def covariates(self) -> list[Tensor]:
        return [self.spread / self.z]
