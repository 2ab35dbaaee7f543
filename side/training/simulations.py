"""Training sets of summarised light curves, in shards, and the stream of batches cut from them."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from side.errors import SideError
from side.integrals.normal import stand_in
from side.mocks.balanced import even_uniforms, simulate
from side.networks.loss import Batch, with_plain
from side.processes import in_processes
from side.seeds import derive, seeded
from side.summaries.estimates import estimate
from side.summaries.summariser import Summariser
from side.training.proposal import Proposal
from side.training.store import Shard, Store, fingerprint

_RECIPE = 2
"""Part of the store's key. Raise it when the summary or the content of a shard changes."""
_STORED_NAMES = ("features", "rows", "truth", "proposal", "least_r_v", "shared", "plain")
"""What a stored shard calls each column of a `Batch`."""
_SHARD_CURVES = 2**15
"""Light curves in one shard."""
_SHARD_NUMBERS = 2**26
"""With many shared offsets a shard has fewer, so that their summaries hold at most about this many numbers."""
_MEASURED = 0.1
"""A light curve measures a shared offset if its error on that offset is below 1 / this, in the prior's deviations."""


def training_set(
    summariser: Summariser, proposal: Proposal, surveys: int, stream: tuple[object, ...], store: Store, label: str
) -> Batch:
    """At least `surveys` light curves for each SN. Shards that the store holds are not simulated again."""
    curves = min(_SHARD_CURVES, _SHARD_NUMBERS // (len(summariser.coordinates) + summariser.offsets.size) ** 2)
    shards = math.ceil(surveys / max(curves // proposal.population.size, 1))
    count, simulator = math.ceil(surveys / shards), summariser.simulator
    model = (simulator.flux, simulator.survey.points("flux_err"), summariser.noise, summariser.offsets.held)
    sed = [] if summariser.offsets.held_knots is None else [summariser.offsets.held_knots]
    cut = [] if simulator.least_flux is None else [simulator.least_flux]
    key = fingerprint(_RECIPE, *model, *sed, *cut, proposal, stream, count)

    def make(index: int) -> Shard:
        with seeded(*stream, index):
            return dict(zip(_STORED_NAMES, draw(summariser, proposal, count), strict=True))

    def stored(index: int) -> Shard:
        return store.get(fingerprint(key, index), lambda: make(index))

    found = in_processes(stored, range(shards), label * (shards > 1))
    return Batch(*(torch.cat([shard[name] for shard in found]) for name in _STORED_NAMES))


@torch.no_grad()
def draw(summariser: Summariser, proposal: Proposal, surveys: int) -> Batch:
    """Simulate and summarise new light curves, from torch's current random stream."""
    coordinates, population = summariser.coordinates, proposal.population
    uniform = even_uniforms(summariser, surveys, 2 * len(coordinates) + 1 + len(population.globals))
    for_noise, for_locals = uniform.tensor_split([len(coordinates)], -1)
    values, described = proposal.draw(for_locals, coordinates.local_names)
    # The globals that act on fluxes stay where the summary is linearised, so every shared offset is truly zero.
    values |= {name: summariser.offsets.at[name].expand(surveys) for name in population.held_globals}
    summary = summariser(simulate(summariser, values, for_noise)[0], by_offsets=False)
    if failed := int(summary.failed.sum()):
        raise SideError(
            f"{failed} simulated light curves could not be fitted, and dropping them would bias the ratio. Narrow the"
            " priors that reach unphysical values (priors.bounds.NAME=[low,high]), or check the instrument."
        )
    estimates, features = estimate(summary, summariser)
    if "delta_t" in coordinates:  # its proposal is its prior, for which the loss takes each curve's stand-in
        place, prior = coordinates.place("delta_t"), population.conditionals(population.typical())["delta_t"]
        factor = stand_in(prior, estimates.measured[..., place], estimates.error[..., place])
        described[..., 0, place], described[..., 1, place] = factor.mean, factor.variance

    normal, zeros = summary.normal, torch.zeros(surveys, population.size)
    shared = torch.zeros(*zeros.shape, 2)
    if normal.shared is not None:
        measured = normal.shared.sharpness > _MEASURED
        shared = torch.stack([measured.sum(-1), (normal.shared.target.square() * measured).sum(-1)], -1)
    batch = Batch(
        features=features,
        design=torch.cat([normal.design, normal.target[..., None]], -1),
        truth=torch.stack([values[name] for name in coordinates.local_names], -1),
        proposal=described,
        least_r_v=zeros + proposal.least_r_v,
        shared=shared,
        plain=zeros,
    )
    return with_plain(coordinates, Batch(*(column.flatten(0, 1) for column in batch)))


class Batches(IterableDataset):
    """Shuffled passes over a named tuple of columns. A batch is a pure function of its number, so a run can resume."""

    def __init__(self, curves: Any, size: int, steps: int | None, stream: tuple[object, ...]) -> None:
        self.curves, self.stream = curves, stream
        self.per_pass = math.ceil(len(curves[0]) / size)
        self.steps = steps or self.per_pass
        self.epoch, self.rank, self.ranks = 0, 0, 1

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        current = -1
        for step in range(self.epoch * self.steps, (self.epoch + 1) * self.steps):
            number, place = divmod(step * self.ranks + self.rank, self.per_pass)
            if number != current:
                current, random = number, torch.Generator().manual_seed(derive(*self.stream, number))
                order = torch.randperm(len(self.curves[0]), generator=random).tensor_split(self.per_pass)
            yield {name: column[order[place]] for name, column in self.curves._asdict().items()}
