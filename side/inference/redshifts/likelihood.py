"""The likelihood of a survey in which some redshifts are inferred. Each node z_k is one more hypothesis:

    term = Σ_k p(z_k, host) Δz_k (1 - f(z_k)) Z_k(Θ) / P_k(Θ)  +  the term as a contaminant

`side.effects.photo_z` gives p, and f is the share of contaminants. Each node has its own fit, ratio and selection, just
as a plain SN has. An object with a spectrum has one node, and p Δz = 1.

`side.inference.redshifts.others` gives the second term. The unit of all the terms is a contaminant's evidence at the
redshift at which the object is likeliest as a Ia.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from side.effects.photo_z import PhotoZ, photo_z_of
from side.inference.hypotheses import Contaminant
from side.inference.likelihood import Likelihood
from side.inference.redshifts.others import ContaminantAnywhere
from side.inference.tiles import PAIRS, Tile
from side.networks.classifier import log_reference
from side.sampling.target import Target

_DRAWS_TOGETHER = 16
"""Draws in one tile, which share each pass over its nodes' large matrices."""
_SURELY_OTHER = -10.0
"""Below these log odds from the classifier, no population makes an object a Ia with a probability of even 0.001."""


@dataclass(frozen=True)
class Nodes:
    """Every node of one survey, in the order of their objects.

    Attributes:
        likelihood: That of the nodes, as if each were a normal Ia with a spectrum.
        owner: Each node's object, shape (nodes,).
        z: Each node's heliocentric redshift.
        log_constant: ln Δz, plus the part of ln Z that does not depend on the globals.
        rows: Each node's place in `likelihood`, if these are not all of its nodes.
    """

    likelihood: Likelihood
    owner: Tensor
    z: Tensor
    log_constant: Tensor
    rows: Tensor | None = None

    def only(self, kept: Tensor) -> "Nodes":
        """The marked nodes, of which every object must have one."""
        return Nodes(self.likelihood, self.owner[kept], self.z[kept], self.log_constant[kept], kept.nonzero()[:, 0])

    @cached_property
    def starts(self) -> Tensor:
        """Where each object's nodes begin, and where the last one's end."""
        return torch.searchsorted(self.owner, torch.arange(int(self.owner[-1]) + 2))

    def of(self, objects: Tensor | slice) -> tuple[Tensor | slice, Tensor]:
        """The nodes of some objects, and each node's place among those objects."""
        first, counts = self.starts[:-1][objects], self.starts.diff()[objects]
        place = torch.arange(len(first)).repeat_interleave(counts)
        if isinstance(objects, slice):
            return slice(int(first[0]), int(first[0]) + len(place)), place
        return torch.arange(len(place)) + (first - counts.cumsum(0) + counts)[place], place


def log_sums(terms: Tensor, place: Tensor) -> Tensor:
    """ln of the sum of exp(terms) over each object's nodes, which run along the last axis."""
    empty = terms.new_zeros(*terms.shape[:-1], int(place[-1]) + 1)
    top = empty.scatter_reduce(-1, place.expand_as(terms), terms.detach(), "amax", include_self=False)
    return top + empty.index_add(-1, place, (terms - top[..., place]).clamp(min=-60).exp()).log()


@dataclass(frozen=True, kw_only=True)
class RedshiftLikelihood(Likelihood):
    """Its own `ratios` are those of the objects, each at its likeliest redshift. It holds one survey.

    Attributes:
        log_others: `ContaminantAnywhere.log_evidence`, if there are contaminants.
    """

    nodes: Nodes
    log_others: Tensor | None = None

    @cached_property
    def effect(self) -> PhotoZ:
        effect = photo_z_of(self.population)
        assert effect is not None
        return effect

    @cached_property
    def _photometric(self) -> Tensor:
        return torch.from_numpy(self.summariser.simulator.survey.photometric)

    @cached_property
    def _offset_normal_equations(self) -> None:
        """A sum over nodes cannot be taken in advance."""

    @cached_property
    def _of_nodes(self) -> Likelihood:
        """The nodes' likelihood, with any effects that were added to this one's population."""
        own, survey = self.nodes.likelihood, self.nodes.likelihood.summariser.simulator.survey
        population = own.population
        for effect in self.population.effects[len(population.effects) :]:
            population = population.extended(effect.bind(survey))
        return replace(own, population=population)

    def target(self) -> Target:
        """An object that is surely a contaminant keeps one node, since its term as a Ia is negligible at any."""
        if self.ratios.log_odds is None or self.nodes.rows is not None:
            return super().target()
        log_odds = self.ratios.log_odds + log_reference(self.summariser, self.ratios.normal, self.ratios.tilt)
        z = torch.from_numpy(self.summariser.simulator.survey.each("z")).float()
        kept = ~(log_odds[0] < _SURELY_OTHER)[self.nodes.owner] | (self.nodes.z == z[self.nodes.owner])
        return replace(self, nodes=self.nodes.only(kept)).target()

    def _cuts(self, shape: torch.Size) -> list[tuple[slice, slice, slice]]:
        draws = min(shape[1], _DRAWS_TOGETHER)
        parts = max(round(len(self.nodes.owner) * draws / PAIRS), 1)
        edges = self.nodes.owner[torch.arange(parts) * len(self.nodes.owner) // parts].unique().tolist()
        objects = [slice(*ends) for ends in zip(edges, [*edges[1:], self.population.size], strict=True)]
        return [(slice(0, 1), slice(i, i + draws), own) for i in range(0, shape[1], draws) for own in objects]

    def log_nodes(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """The terms of the sum above for a tile's objects, shape (1, draws, nodes), and each one's place among them."""
        (rows, place), normal_ia = self.nodes.of(tile.supernovae), self._of_nodes.normal_ia
        own = replace(tile, supernovae=rows if self.nodes.rows is None else self.nodes.rows[rows])
        owner, z = self.nodes.owner[rows], self.nodes.z[rows]
        found = normal_ia.log_term(own) + normal_ia.log_offsets(own) + self.nodes.log_constant[rows]
        values = self.population.with_fixed(tile.free)
        log_prior = self.effect.log_density(values, self.effect.place[owner], z) + self.effect.log_host(
            values, owner, z
        )
        found = found + log_prior.where(self._photometric[owner], 0.0)
        if (contaminants := self.normal_ia.contaminants) is not None:
            found = found + contaminants.normal_share(self.population, tile.free, owner, z).log()
        return found, place

    @cached_property
    def _contaminant(self) -> ContaminantAnywhere | None:
        known = self.hypotheses[-1]
        if not isinstance(known, Contaminant) or self.log_others is None:
            return None
        return ContaminantAnywhere(known, self.effect, self.log_others, self._photometric)

    def log_hypotheses(self, tile: Tile) -> list[Tensor]:
        as_ia = log_sums(*self.log_nodes(tile))
        return [as_ia] if self._contaminant is None else [as_ia, self._contaminant.log_term(tile)]

    @torch.no_grad()
    def node_weights(self, unit: Tensor) -> Tensor:
        """Each node's share of its object's term as a Ia, shape (draws, nodes), for globals of shape (draws,
        globals)."""
        point, found = self.point(unit[None]), torch.empty(len(unit), len(self.nodes.owner))
        for surveys, draws, objects in self._cuts(point.values.shape[:2]):
            terms, place = self.log_nodes(self.tile(point.part(surveys, draws), objects))
            found[draws, self.nodes.of(objects)[0]] = (terms - log_sums(terms, place)[..., place]).exp()[0].float()
        return found
