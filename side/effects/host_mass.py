"""Separate dust populations for low- and high-mass hosts, and a step in brightness between them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.effects.regression import Regression, Term
from side.errors import SideError, is_number, listing, number
from side.priors.effect import Effect, Restriction
from side.survey import Survey

_DUST = ("tau", "mu_R", "sigma_R")


class MassSplit(Regression):
    """`tau_low`, `tau_high` and so on, each with the prior of the global that it replaces, and `mass_step`.

    SNe in high-mass hosts are brighter than the others by `mass_step` mag. The mean δM is -step/2 and +step/2.

    Args:
        split: log10 of the stellar mass, in solar masses, from which a host is high-mass.
        step: The step's prior.
    """

    replaces = _DUST

    def __init__(self, split: float = 10.0, step: Any = "Uniform(-0.2, 0.2)") -> None:
        super().__init__()
        self.split, self.step = number("priors.effects.mass_split.split", split, 1, 20), step
        self.free: list[str] = []

    def terms(self, survey: Survey) -> list[Term]:
        mass = survey.each("host_logmass")
        if unknown := [survey.snids[s] for s in np.flatnonzero(np.isnan(mass))]:
            raise SideError(
                f"No host mass for {listing(unknown)}. Give host_logmass in survey.overrides, or leave them out with"
                " survey.need_masses=true."
            )
        self.high = mass >= self.split
        sides = np.stack([~self.high, self.high], -1)
        dust = [Term(name, [f"{name}_low", f"{name}_high"], sides, sets=True) for name in _DUST]
        return [*dust, Term("offset", ["mass_step"], 0.5 - self.high[:, None])]

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        if self.high.all() or not self.high.any():
            raise SideError(f"Every host is on one side of priors.effects.mass_split.split={self.split}. Move it.")
        self.free = [name for name in _DUST if name in table and not is_number(table[name])]
        dust = {f"{name}_{side}": table[name] for side in ("low", "high") for name in _DUST if name in table}
        return dust | {"mass_step": self.step}

    def covariates(self) -> list[Tensor]:
        return [torch.from_numpy(self.high).float()]

    def restrictions(self) -> dict[str, Restriction]:
        pins, ties = {"mass_step": 0.0}, {f"{name}_high": f"{name}_low" for name in self.free}
        return {
            "no difference": Restriction(pins, ties),
            "step only": Restriction(ties=ties),
            "dust only": Restriction(pins),
        }


class MassStep(Regression):
    """`mass_step` alone, as in `MassSplit`. An SN of unknown host mass lies half-way between the two classes."""

    pure_shifts = ("mass_step",)

    def __init__(self, split: float = 10.0, step: Any = "Uniform(-0.2, 0.2)") -> None:
        super().__init__()
        self.split, self.step = number("priors.effects.mass_step.split", split, 1, 20), step

    def repeats(self, other: Effect) -> bool:
        if not isinstance(other, MassSplit):
            return False
        if (self.split, str(self.step)) != (other.split, str(other.step)):
            raise SideError(
                "effects=[mass_split,mass_step] gives the mass step two different settings. Leave out mass_step, since"
                " mass_split has a step of its own in priors.effects.mass_split.step."
            )
        return True

    def terms(self, survey: Survey) -> list[Term]:
        mass = survey.each("host_logmass")
        self.side = np.where(np.isnan(mass), 0.0, 0.5 - (mass >= self.split))
        return [Term("offset", ["mass_step"], self.side[:, None])]

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        if not ((self.side > 0).any() and (self.side < 0).any()):
            raise SideError(
                f"A mass step needs hosts on both sides of priors.effects.mass_step.split={self.split}. Move it, or"
                " give host_logmass in survey.overrides."
            )
        return {"mass_step": self.step}

    def covariates(self) -> list[Tensor]:
        return []  # a pure shift is taken out of the data instead

    def restrictions(self) -> dict[str, Restriction]:
        return {"no step": Restriction({"mass_step": 0.0})}
