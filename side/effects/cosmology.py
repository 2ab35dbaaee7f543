"""Distances as parameters: a flat universe with evolving dark energy, and each SN's peculiar velocity."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from side.effects.siblings import Siblings, families
from side.errors import SideError, number
from side.priors.effect import Effect, Index, Restriction
from side.survey import Survey
from side.survey.lightcurve import SPEED_OF_LIGHT

COSMOLOGICAL = ("omega_m", "w", "w0", "wa")
"""The globals that set the expansion."""
FIDUCIAL_OMEGA_M = 0.28
"""The default of the cosmology from which every distance is measured."""

_RULE = np.polynomial.legendre.leggauss(8)

Value = Tensor | float


def conformal_rate(x: Tensor, omega_m: Value, w: Value, wa: Value | None = None) -> Tensor:
    """(1 + z) H0 / H at x = ln(1 + z), in a flat universe without radiation, for w(a) = w + wa (1 - a)."""
    exponent = (1 + 3 * w) * x if wa is None else (1 + 3 * w) * x + 3 * wa * (x + (-x).expm1())
    return (omega_m * x.exp() + (1 - omega_m) * exponent.exp()).rsqrt()


def comoving_distance(z: Tensor, omega_m: Value, w: Value, wa: Value | None = None) -> Tensor:
    """In units of c / H0. Arguments broadcast."""
    end, axes = z.log1p(), max(torch.as_tensor(part).ndim for part in (z, omega_m, w, 0 if wa is None else wa))
    nodes, weights = (torch.tensor(part).to(z).view(-1, *[1] * axes) for part in _RULE)
    x = end * (nodes + 1) / 2  # in ln(1 + z) the integrand is smooth enough for a few Gauss nodes
    return end * (weights / 2 * conformal_rate(x, omega_m, w, wa)).sum(0)


def log_distance(z: Tensor, omega_m: Value, w: Value, wa: Value | None = None) -> Tensor:
    """5 log10 of `comoving_distance`, which differs from the distance modulus by a term that no global changes."""
    return 5 * comoving_distance(z, omega_m, w, wa).log10()


def expansion_of(values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor | None]:
    """Ωm, w today and wa, from the globals by name. wa is None if dark energy does not evolve."""
    return values["omega_m"], values["w0" if "w0" in values else "w"], values.get("wa")


class _AboutFiducial(Effect):
    """An effect that measures distances from the simulator's fiducial cosmology."""

    _key = ""

    def __init__(self, fiducial: float | None) -> None:
        super().__init__()
        self.fiducial = None if fiducial is None else number(f"priors.effects.{self._key}.fiducial", fiducial, 0, 1)

    @property
    def _omega_m(self) -> float:
        return FIDUCIAL_OMEGA_M if self.fiducial is None else self.fiducial

    def for_fiducial(self, omega_m: float) -> Self:
        if self.fiducial not in (None, omega_m):
            raise SideError(
                f"priors.effects.{self._key}.fiducial={self.fiducial:g} differs from simulator.omega_m={omega_m:g},"
                " which would bias the distances. Leave the first out."
            )
        other = copy.copy(self)
        other.fiducial = omega_m
        return other


class Cosmology(_AboutFiducial):
    """`omega_m`, `w`, and `M_offset`, a brightness offset in mag that also stands for H0 unless there are calibrators.

    They set the mean of δM, which is then an SN's Hubble residual from the simulator's fiducial cosmology.

    Args:
        fiducial: The simulator's Ωm, which it takes by itself.
        w0: Takes the place of `w`, as its value today.
        wa: Makes dark energy evolve as w0 + wa (1 - a). Without `w0`, that global takes the setting of `w`.
    """

    _key = "cosmology"
    pure_shifts = (*COSMOLOGICAL, "M_offset")
    z: Tensor
    reference: Tensor
    in_flow: Tensor

    def __init__(
        self,
        omega_m: Any = "Uniform(0, 1)",
        w: Any = "Uniform(-2, 0)",
        M_offset: Any = "Uniform(-0.5, 0.5)",
        fiducial: float | None = None,
        w0: Any = None,
        wa: Any = None,
    ) -> None:
        super().__init__(fiducial)
        evolving = {"w0": w if w0 is None else w0, "wa": 0 if wa is None else wa}
        dark_energy = {"w": w} if w0 is None and wa is None else evolving
        self.settings = {"omega_m": omega_m, **dark_energy, "M_offset": M_offset}

    @staticmethod
    def unused(options: Mapping[str, Any]) -> dict[str, str]:
        return {} if options.get("w0") is None else {"w": "w0 takes its place"}

    def prepare(self, survey: Survey) -> None:
        z = survey.each("z_c")
        self.keep(z=z, reference=log_distance(torch.from_numpy(z), self._omega_m, -1.0).numpy())
        self.keep(in_flow=~survey.calibrators)

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return self.settings

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        change = (log_distance(self.z[index], *expansion_of(given)) - self.reference[index]) * self.in_flow[index]
        return {"offset": given["offset"] + given["M_offset"] + change, "distance": given.get("distance", 0) + change}

    def covariates(self) -> list[Tensor]:
        return [self.z, self.z.log()]

    def restrictions(self) -> dict[str, Restriction]:
        if "w" in self.settings:
            return {"cosmological constant": Restriction(pins={"w": -1.0})}
        constant = {"w0": -1.0, "wa": 0.0}
        return {"cosmological constant": Restriction({k: v for k, v in constant.items() if self.settings[k] != v})}


class PeculiarVelocities(_AboutFiducial):
    """Draws each SN's velocity and redshift error, and moves it to the distance that follows.

    This takes the place of eq. 20's linear σ_μ, so δM becomes the intrinsic scatter alone. The small change of
    distance is taken in the fiducial cosmology, and no SN comes nearer than a tenth of its nominal redshift.
    """

    _key = "peculiar_velocities"
    nuisances = 1
    with_siblings = True
    owner: Tensor
    z: Tensor
    spread: Tensor

    def __init__(self, fiducial: float | None = None) -> None:
        super().__init__(fiducial)

    def beside(self, effects: Sequence[Effect]) -> Self:
        if not any(isinstance(effect, Siblings) for effect in effects):
            return self
        other = copy.copy(self)
        other.with_siblings = False  # they have their host's velocity
        return other

    def prepare(self, survey: Survey) -> None:
        z = survey.each("z_c")
        spread = np.hypot(survey.velocity_scatter / SPEED_OF_LIGHT, survey.each("z_err") / (1 + z))
        for places in () if self.with_siblings else families(survey).values():
            spread[places] = 0
        self.keep(owner=survey.owner, z=z, spread=spread * ~survey.calibrators)

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        return {"sigma_mu": torch.zeros_like(given["sigma_mu"])}

    def magnitudes(self, values: Mapping[str, Tensor], normals: Tensor) -> Tensor:
        velocity = normals[..., 0] * self.spread
        true = ((self.z - velocity) / (1 + velocity)).clamp(min=0.1 * self.z)
        change = log_distance(true, self._omega_m, -1.0) - log_distance(self.z, self._omega_m, -1.0)
        return change.index_select(1, self.owner)

    def covariates(self) -> list[Tensor]:
        return [self.spread / self.z]
