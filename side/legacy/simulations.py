"""Sets of simulated surveys, in shards, and the stream of training batches cut from them."""

import copy
import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from side.legacy.focus import Focus
from side.legacy.networks.compression import Compression
from side.legacy.shifts import Offsets
from side.priors import Population
from side.priors.distributions import centre_and_spread, limits
from side.priors.effect import Index
from side.progress import progress
from side.seeds import derive, seeded
from side.simulator import SurveySimulator
from side.simulator.parts import Span
from side.training.store import Shard, Store, fingerprint

_SHARD_LIGHT_CURVES = 2**18
_NOISE_AT_ONCE = 2**19
_MEMORY = 6e8
"""Bytes of shards to keep in memory. A larger set streams from the store."""


class Simulations:
    """Draws from the (truncated) prior, with their data.

    A shard holds `unit` (surveys, globals), `locals` (surveys, SNe, locals), and either `summary`, the compressed
    noisy data, or `flux` without noise, for networks that read every point and get new noise at each step.

    Args:
        surveys: At least this many, rounded up to whole shards.
        stream: Labels of the random stream.
        device: Where the fluxes are computed.
        focus: The share of light curves that `Focus` redraws. The shard then holds their `weight`, and its rows are
            no longer whole surveys from the prior, so only a network that trains on single SNe may use it.
    """

    def __init__(
        self,
        simulator: SurveySimulator,
        population: Population,
        compression: Compression,
        surveys: int,
        stream: tuple[object, ...],
        store: Store,
        keep_points: bool = False,
        device: str = "cpu",
        focus: float = 0.0,
    ) -> None:
        self.simulator, self.population, self.compression = simulator, population, compression
        self.stream, self.store, self.keep_points, self.device = stream, store, keep_points, device
        self.focus = Focus(population, compression, focus) if focus and "A_V" in population.local_names else None
        if device != "cpu":
            self.simulator, self.compression = (
                copy.deepcopy(simulator).to(device),
                copy.deepcopy(compression).to(device),
            )
        self.shards = math.ceil(surveys / max(128, simulator.chunk, min(4096, _SHARD_LIGHT_CURVES // population.size)))
        self.shard_size = 128 * math.ceil(surveys / self.shards / 128)
        readout = None if keep_points else (simulator.noise, compression)
        shape = (self.shard_size, simulator.chunk, simulator.settings.block, device, focus, *population.offsets)
        self.key = fingerprint(simulator.flux, population, readout, stream, shape)
        self._memory: dict[int, Shard] = {}

    def __len__(self) -> int:
        return self.shards * self.shard_size

    def shard(self, index: int) -> Shard:
        if index in self._memory:
            return self._memory[index]
        shard = self.store.get(fingerprint(self.key, index), lambda: self._make(index))
        if sum(tensor.nbytes for tensor in shard.values()) * (len(self._memory) + 1) <= _MEMORY:
            self._memory[index] = shard
        return shard

    def prepare(self, label: str) -> None:
        """Make every shard now, with a progress bar."""
        for index in progress(range(self.shards), label, unit=" surveys", unit_scale=self.shard_size):
            self.shard(index)

    def _make(self, index: int) -> Shard:
        with seeded(*self.stream, index):
            step = self.simulator.chunk
            parts = [self.draw(min(step, self.shard_size - start)) for start in range(0, self.shard_size, step)]
        return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}

    def draw(self, count: int, given: Mapping[str, Tensor] | None = None) -> Shard:
        """New surveys from torch's current random stream."""
        draws, parts = self.simulator.draws(self.population, count, given, self.simulator.settings.block), []
        for span, simulator, values in draws:
            parts.append(self._observe(span, simulator, values))
        return {"unit": self.population.to_unit(values)} | {k: torch.cat([p[k] for p in parts], 1) for k in parts[0]}

    def _observe(self, span: Span, simulator: SurveySimulator, values: dict[str, Tensor]) -> Shard:
        focus = self.focus and self.focus.part(span)
        if focus is not None:
            values["A_V"] = focus.redraw(values["A_V"])
        flux = simulator.noiseless({name: value.to(self.device) for name, value in values.items()})
        shard = {"locals": torch.stack([values[name] for name in self.population.local_names], -1)}
        if self.keep_points:
            return shard | {"flux": simulator.check_finite(flux).cpu()}
        for rows in flux.split(max(_NOISE_AT_ONCE // flux.shape[1], 1)):
            rows.copy_(simulator.noise(rows))
        shard["summary"] = self.compression.part(span)(simulator.check_finite(flux)).summary.cpu()
        return shard if focus is None else shard | focus.weights(values, shard["summary"])


def describe_priors(population: Population, unit: Tensor, index: Index) -> Tensor:
    """The centre, spread and two ends of each p(local | globals), shape (4, surveys, SNe, locals)."""
    free = {name: value[:, None] for name, value in population.from_unit(unit).items()}
    described = torch.empty(4, len(unit), len(population.sigma_mu[index]), len(population.local_names))
    for i, prior in enumerate(population.conditionals(free, index).values()):
        for row, value in enumerate([*centre_and_spread(prior), *limits(prior)]):
            described[row, ..., i] = value
    described[1].clamp_(min=1e-6)
    return described.clamp_(-1e9, 1e9)


class Batches(IterableDataset):
    """An epoch's batches. Each is a pure function of its number, so a resumed run sees what it would have seen.

    A batch is a tile of a shard, some surveys by some SNe, with their `index` and the locals' `prior`. With
    `labels`, it also says how likely each of its globals is to have drawn each SN's locals, shape (surveys, SNe,
    surveys). That is the expectation of the one-hot label, so the loss keeps its minimum and loses most of its noise.

    With `offsets`, a batch holds their x under that name, and all else describes the population without them.
    """

    def __init__(
        self,
        simulations: Simulations,
        surveys: int,
        supernovae: int,
        steps: int | None,
        labels: bool,
        offsets: Offsets | None = None,
    ) -> None:
        self.simulations, self.labels, self.offsets = simulations, labels, offsets
        size = simulations.population.size
        self.surveys, self.supernovae = min(surveys, simulations.shard_size), min(supernovae, size)
        self._visits = (
            simulations.focus.visits() if simulations.focus and self.supernovae < size else torch.arange(size)
        )
        self.rows, self.columns = simulations.shard_size // self.surveys, math.ceil(len(self._visits) / self.supernovae)
        self.steps = steps or simulations.shards * self.rows * self.columns
        self.epoch, self.rank, self.ranks = 0, 0, 1

    @property
    def stream(self) -> tuple[object, ...]:
        return self.simulations.stream

    def __iter__(self) -> Iterator[Shard]:
        tiles, visit = self.rows * self.columns, -1
        for step in range(self.epoch * self.steps, (self.epoch + 1) * self.steps):
            number, tile = divmod(step * self.ranks + self.rank, tiles)
            if number != visit:
                visit = number
                lap, turn = divmod(visit, self.simulations.shards)
                shard = self.simulations.shard(int(self._shuffled(self.simulations.shards, "lap", lap)[turn]))
                surveys = self._shuffled(self.simulations.shard_size, "surveys", visit)
                supernovae = self._visits[self._shuffled(len(self._visits), "SNe", visit)].repeat(2)
                order = self._shuffled(tiles, "tiles", visit).tolist()
            row, column = divmod(order[tile], self.columns)
            index = supernovae[column * self.supernovae :][: self.supernovae].sort().values
            yield self.cut(shard, surveys[row * self.surveys :][: self.surveys], index, self.labels)

    def _shuffled(self, count: int, *labels: object) -> Tensor:
        return torch.randperm(count, generator=torch.Generator().manual_seed(derive(*self.simulations.stream, *labels)))

    def cut(self, shard: Shard, surveys: Tensor, index: Tensor, labels: bool) -> Shard:
        population = self.simulations.population
        batch = {k: v[surveys] if v.ndim == 2 else v[surveys[:, None], index] for k, v in shard.items()}
        if (offsets := self.offsets) is not None:
            population, x = offsets.rest, offsets(batch["unit"])
            batch |= {"offsets": x, "unit": batch["unit"][:, offsets.others]}
            batch["locals"] -= offsets.in_locals(x, index)
        batch |= {"index": index, "prior": describe_priors(population, batch["unit"], index)}
        if labels:
            free = {name: value[:, None] for name, value in population.from_unit(batch["unit"]).items()}
            local = dict(
                zip(population.local_names, batch["locals"].movedim(-1, 0)[:, :, None].contiguous(), strict=True)
            )
            batch["labels"] = (
                population.log_conditional(local, free, index).mT.softmax(-1).nan_to_num_(1 / len(surveys))
            )
        return batch
