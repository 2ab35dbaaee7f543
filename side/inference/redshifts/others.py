"""The hypothesis that an object with no spectrum is a contaminant, at any redshift:

    term = ∫ p(z, host) f(z) Z_other(z) / P_other(z) dz

f is the share of contaminants, and the classifier gives Z_other. The integral is a sum over fine cells of z. Each cell
has one factor that depends on the object and one that depends on the globals, so the sum is a product of two matrices.

Here p takes the hosts' redshifts and errors as the catalogue states them. A contaminant's light curve gives its
redshift only roughly, and through a crude model, so it must not be what measures the catalogue's faults.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from side.effects.contaminants import Contaminants
from side.effects.photo_z import PhotoZ
from side.inference.contaminants import Contaminant
from side.inference.posterior import Redshifts
from side.inference.selection.term import Chance
from side.inference.tiles import Tile
from side.networks.classifier import ROOTS, Classifier, prior_log_odds
from side.summaries.summariser import Summariser
from side.tensors import interpolate

_SURELY_OTHER = -7.0
"""Below these log odds under the classifier's broad population, no narrower one gives a probability of even 0.01."""


@dataclass(frozen=True)
class ContaminantAnywhere:
    """The contaminant's term of every object of one survey.

    Attributes:
        known: The hypothesis of a contaminant for the objects that have a spectrum.
        log_evidence: ln Z_other in the unit of `Ratios.log_odds`, shape (objects, families, cells).
        photometric: Marks the objects that have no spectrum.
        selection: Gives P. Its rows are the cells of each survey in turn.
    """

    known: Contaminant
    photo_z: PhotoZ
    log_evidence: Tensor
    photometric: Tensor
    selection: Chance | None

    @property
    def _effect(self) -> Contaminants:
        return self.known.effect

    @cached_property
    def _by_object(self) -> Tensor:
        """Z_other times each cell's integral of the host's L, and of 1. Shape (objects, 2, families, cells)."""
        hosts = self.photo_z.hosts_in_cells()
        integrals = torch.stack([hosts, self.photo_z.cells[1].expand_as(hosts)], 1)
        return self.log_evidence.double().exp()[:, None] * integrals[:, :, None]

    @cached_property
    def _groups(self) -> tuple[Tensor, Tensor]:
        """Each object's group, and one object of each. The objects of a group have the same `_by_globals`."""
        kinds = torch.stack([self.photo_z.place, self._effect.given.isnan().long(), self.photometric.long()], 1)
        group = kinds.unique(dim=0, return_inverse=True)[1]
        return group, group.new_zeros(int(group.max()) + 1).scatter_(0, group, torch.arange(len(group)))

    def _by_globals(self, tile: Tile, examples: Tensor) -> Tensor:
        """n f / P times each family's share, shape (1, draws, examples, families, cells)."""
        population, effect = tile.population, self._effect
        cells = self.photo_z.cells[0]
        objects, z = examples.repeat_interleave(len(cells)), cells.repeat(len(examples))
        place = self.photo_z.place[objects]
        found = self.photo_z.log_density(population.with_fixed(tile.free), place, z).double()
        log_share = (-effect.normal_share(population, tile.free, objects, z)).log1p()
        found = found + log_share.where(effect.given[objects].isnan(), 0.0)
        if self.selection is not None:
            rows = place * len(cells) + torch.arange(len(cells)).repeat(len(examples))
            found = found - self.selection.log_chance(tile.part(rows), {})
        return (found.unflatten(-1, (len(examples), 1, -1)) + effect.log_mix(tile.free)[..., None]).exp()

    @torch.no_grad()
    def redshifts(self, tile: Tile) -> Redshifts:
        """Each object's distribution of redshift as a contaminant, over the draws of a tile of all the objects."""
        (group, examples), objects = self._groups, torch.arange(len(self.photometric))
        near, anywhere = (self._by_object * self._by_globals(tile, examples)[0].mean(0)[group, None]).sum(2).unbind(1)
        outliers = tile.population.with_fixed(tile.free)["photo_z_outliers"].mean()
        weight = (1 - outliers) * near + self.photo_z.outlier_likelihood(outliers, objects)[:, None] * anywhere
        weight = (weight / weight.sum(1, keepdim=True)).nan_to_num(1 / weight.shape[1])
        owner, z = torch.broadcast_tensors(objects[:, None], self.photo_z.cells[0].double())
        return Redshifts(*(part.flatten().numpy() for part in (owner, z, weight)))

    def log_terms(self, tile: Tile) -> Tensor:
        (group, examples), objects = self._groups, torch.arange(len(self.photometric))[tile.supernovae]
        by_globals, by_object = self._by_globals(tile, examples), self._by_object[tile.supernovae]
        sums = torch.einsum("sdgfc,nkfc->ksdgn", by_globals, by_object)
        near, anywhere = sums[..., group[objects], torch.arange(len(objects))]
        outliers = tile.population.with_fixed(tile.free)["photo_z_outliers"]
        found = (1 - outliers) * near + self.photo_z.outlier_likelihood(outliers, objects) * anywhere
        log_own_share = (-self._effect.given[objects]).log1p().nan_to_num(0.0)
        found = found.clamp(min=1e-200).log() + log_own_share + self.known.log_observed(tile)
        if (photometric := self.photometric[objects]).all():
            return found
        return found.where(photometric, self.known.log_terms(tile))


def could_be_ia(classifier: Classifier, summariser: Summariser, effect: PhotoZ) -> Tensor:
    """Marks the objects whose light curves and hosts leave any chance of a normal Ia, before their nodes are fitted.

    As a Ia, each of an object's nodes is taken to be as good as its best. An object with a spectrum is always marked,
    since its one row costs little.
    """
    survey, z, (cells, widths) = summariser.simulator.survey, summariser.sky.fact("z").float(), effect.cells
    summary = summariser.remembered(torch.tensor(survey.points("flux"), dtype=torch.float32)[None])
    ratio, others = (part[0] for part in classifier.parts(summariser, summary, cells))
    others = others[..., 1:] - (
        0 if classifier.log_kept is None else interpolate(ROOTS, classifier.log_kept, cells.sqrt())
    )
    objects = torch.arange(len(survey))
    hosts = (
        effect.hosts_in_cells() + effect.outlier_likelihood(effect.broad["photo_z_outliers"], objects)[:, None] * widths
    )
    span = z * torch.tensor([len(curve.z_nodes or ()) * (curve.z_step or 0) for curve in survey.curves])
    as_ia = ratio + effect.log_host(effect.broad, objects, z) + span.log()
    as_other = (others + hosts.log()[:, None]).logsumexp((1, 2)) - math.log(others.shape[1])
    photometric, log_ratio = torch.from_numpy(survey.photometric), as_ia - as_other
    return ~(log_ratio + prior_log_odds(log_ratio[photometric]) < _SURELY_OTHER) | ~photometric
