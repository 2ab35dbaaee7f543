"""The row that `effects=[contaminants]` adds to each object: the hypothesis that it is some other transient."""

from dataclasses import dataclass, replace

from torch import Tensor

from side.effects.contaminants import Contaminants, contaminants_of
from side.inference.normal_ia import NormalIa
from side.inference.ratios import Ratios
from side.inference.selection.observed import Observed
from side.inference.selection.term import Chance
from side.inference.tiles import Tile


@dataclass(frozen=True)
class Contaminant:
    """The hypothesis of a contaminant, whose evidence Z is that of a mix of families.

    That Z is the unit of all of an object's rows, so it is 1 if the mix is known.

    Contaminants are simulated with colours far more varied than any zero point, so Z does not depend on the offsets.
    """

    ratios: Ratios
    effect: Contaminants
    observed: Observed
    selection: Chance | None = None

    def beside(self, normal_ia: NormalIa) -> NormalIa:
        """The hypothesis of a normal Ia, with the share that the contaminants leave it."""
        effect = contaminants_of(normal_ia.population)  # its rows may be the nodes of redshift
        assert effect is not None

        def log_share(tile: Tile) -> Tensor:
            return effect.normal_share(tile.population, tile.free, tile.supernovae).log()

        return replace(normal_ia, log_shares=(*normal_ia.log_shares, log_share))

    def log_observed(self, tile: Tile) -> Tensor | float:
        """ln of the probability that the rules keep each observed light curve."""
        return 0.0 if self.ratios.rules is None else self.observed.log_chance(self.ratios.rules, tile)

    def log_terms(self, tile: Tile) -> Tensor:
        found = (-self.effect.normal_share(tile.population, tile.free, tile.supernovae)).log1p()
        if self.ratios.families is not None and len(self.effect.families) > 1:
            found = found + (tile.of(self.ratios.families) + self.effect.log_mix(tile.free)).logsumexp(-1)
        found = found + self.log_observed(tile)
        return found if self.selection is None else found - self.selection.log_chance(tile, {})
