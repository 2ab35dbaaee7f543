"""What an object may be. Each hypothesis h gives the term π_h(Θ) Z_h(Θ) / P_h(Θ) of that object's likelihood.

π is the share of the analysed objects for which the hypothesis holds, Z is the evidence of the light curve under it,
and P is the probability that the survey keeps such an object. Without a selection, P = 1.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from side.effects.contaminants import Contaminants
from side.inference.ratios import Ratios
from side.inference.selection.term import Selection
from side.inference.tiles import Tile
from side.integrals.evidence import Integrand, log_evidence
from side.integrals.normal import Quadratic, stand_in
from side.priors import Population
from side.simulator.coordinates import Coordinates

_IMPOSSIBLE = -1e30
"""The log evidence where the integral breaks down, which it does only at absurd values of the globals."""


class Hypothesis(Protocol):
    def log_term(self, tile: Tile) -> Tensor:
        """ln(π Z / P), in a shape that broadcasts to (surveys, draws, SNe)."""


@dataclass(frozen=True)
class NormalIa:
    """The object is a normal Ia, drawn from the population.

    Attributes:
        contaminants: The effect that gives π. Without it, π = 1.
    """

    ratios: Ratios
    coordinates: Coordinates
    population: Population
    selection: Selection | None = None
    contaminants: Contaminants | None = None

    def integrand(self, tile: Tile) -> Integrand:
        """Each SN's ratio at the tile's shared offsets, with the priors of its locals."""
        ratios, coordinates, normal = self.ratios, self.coordinates, self.ratios.normal
        priors = self.population.local_priors(tile.free, tile.supernovae)
        measured = coordinates.named(tile.of(ratios.estimates.measured))
        error = coordinates.named(tile.of(ratios.estimates.error))
        factors = {name: stand_in(priors[name], measured[name], error[name]) for name in coordinates.before_dust}

        target = tile.of(normal.target)
        if normal.shared is not None:
            target = target - _times_offsets(normal.shared.coupling, tile)
        quadratic = Quadratic.of(coordinates.names, tile.of(normal.design), target)
        if ratios.kept is not None and ratios.kept.slope is not None:
            quadratic = quadratic.plus_linear(tile.of(ratios.kept.slope), tile.of(ratios.estimates.mean))
        tilt = None if ratios.tilt is None else tile.of(ratios.tilt).movedim(-1, 0).contiguous()
        return Integrand(quadratic, factors, priors, tilt)

    def log_offsets(self, tile: Tile) -> Tensor | float:
        """The part of ln Z that depends on the shared offsets alone. It is zero at x = 0."""
        if (shared := self.ratios.normal.shared) is None:
            return 0.0
        moved = _times_offsets(shared.design, tile)
        return (moved * (tile.of(shared.target) - moved / 2)).sum(-1)

    def log_term(self, tile: Tile) -> Tensor:
        """Without contaminants, this leaves out `log_offsets`, which is then summed over all SNe in one product."""
        integrand = self.integrand(tile)
        found = log_evidence(integrand).nan_to_num(_IMPOSSIBLE)
        if self.selection is not None:
            found = found - self.selection.log_chance(integrand.priors, tile)
        if self.contaminants is None or self.ratios.log_odds is None:
            return found
        share = self.contaminants.normal_share(self.population, tile.free, tile.supernovae)
        return found + self.log_offsets(tile) + tile.of(self.ratios.log_odds) + share.log()


@dataclass(frozen=True)
class Contaminant:
    """The object is some other transient. Its Z is that of its families' mix, and is 1 if that mix is known.

    Contaminants are simulated with colours far more varied than any zero point, so Z does not depend on the offsets.
    """

    ratios: Ratios
    population: Population
    effect: Contaminants
    selection: Selection | None = None

    def log_term(self, tile: Tile) -> Tensor:
        found = (-self.effect.normal_share(self.population, tile.free, tile.supernovae)).log1p()
        if self.ratios.families is not None and len(self.effect.families) > 1:
            found = found + (tile.of(self.ratios.families) + self.effect.log_mix(tile.free)).logsumexp(-1)
        return found if self.selection is None else found - self.selection.log_chance_of_others(tile)


def _times_offsets(matrix: Tensor, tile: Tile) -> Tensor:
    """Each SN's matrix of shape (rows, offsets) times the tile's offsets. Shape (surveys, draws, SNe, rows)."""
    assert tile.point.shared is not None
    return torch.einsum("bnk,bsrk->bnsr", tile.point.shared.to(matrix.dtype), matrix[tile.surveys, tile.supernovae])
