"""A second class of object, which is no normal Ia. This holds its prior; `side.simulator.transients` simulates it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.effects.templates import KEY, Template, entries_of
from side.errors import SideError, is_number, listing, number, suggest
from side.priors import Population
from side.priors.effect import Effect, Index
from side.survey import Survey
from side.survey.readers.columns import probability_key

_SURE = 1e-6
"""No prior is closer than this to 0 or 1, so that the light curve always has a say."""


class Contaminants(Effect):
    """`contamination` is the share of the analysed objects that are no normal Ia, after any selection.

    Args:
        templates: `core_collapse` for all of those, their names, files, or {path, magnitude, scatter, share}.
        broad: The share of the contaminants that follows no template.
        probability: The header key or column that holds each object's prior of being a Ia. Objects without a value
            take 1 - `contamination`.
        shares: Of each type among the templates. None gives every template the same.
        luminosities: `observed` or `dust_free`. conf/effects/contaminants.yaml sets this and `shares` realistically.
            The defaults here are those of stored runs that name neither.
    """

    given: Tensor

    def __init__(
        self,
        fraction: Any = "Uniform(0, 1)",
        templates: Sequence[Any] | str = ("core_collapse",),
        broad: float = 0.3,
        probability: str | None = None,
        shares: Mapping[str, float] | None = None,
        luminosities: str = "dust_free",
    ) -> None:
        super().__init__()
        self.fraction = number(f"{KEY}.fraction", fraction, 0, 1) if is_number(fraction) else fraction
        self.templates: list[Template] = entries_of(templates, shares, luminosities)
        self.broad, self.probability = number(f"{KEY}.broad", broad, 0, 1) if self.templates else 1.0, probability

    def prepare(self, survey: Survey) -> None:
        key = probability_key(self.probability or "p_ia")
        given = np.array([curve.probabilities.get(key, np.nan) for curve in survey.curves])
        if self.probability and not any(key in curve.probabilities for curve in survey.curves):
            known = {name for curve in survey.curves for name in curve.probabilities}
            cure = suggest(key, known) if known else "Its name must be p_ia or start with PROB."
            raise SideError(f"{KEY}.probability: no light curve or override has {self.probability}. {cure}")
        if wrong := [
            f"{survey.snids[s]} ({given[s]:g})" for s in np.flatnonzero((given > 1) | ((given < 0) & (given > -1)))
        ]:
            raise SideError(f"The {self.probability or 'p_ia'} of {listing(wrong)} is no probability. Give 0 to 1.")
        self.keep(given=np.where(given >= 0, given, np.nan))

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {"contamination": self.fraction} if self.given.isnan().any() else {}

    def normal_share(self, population: Population, free: Mapping[str, Tensor], index: Index) -> Tensor:
        """Some objects' prior of being a normal Ia, for globals of shape (..., 1)."""
        fraction = torch.as_tensor({**population.fixed, **free}.get("contamination", 0.0)).double()
        return (1 - fraction).where(self.given[index].isnan(), self.given[index]).clamp(_SURE, 1 - _SURE)


def contaminants_of(population: Population) -> Contaminants | None:
    return next((effect for effect in population.effects if isinstance(effect, Contaminants)), None)
