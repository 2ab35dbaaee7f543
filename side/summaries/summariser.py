"""Turns the photometry of whole surveys into each SN's `Summary`."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from side.priors import Population
from side.priors.distributions import centre_and_spread
from side.priors.parameters import PARAMETERS
from side.simulator import SurveySimulator
from side.simulator.coordinates import COLOUR
from side.simulator.derivatives import Group, coordinates_of, own_offset_count
from side.simulator.offsets import SharedOffsets, grey_slopes
from side.simulator.simulator import rebound
from side.simulator.sky import Sky
from side.summaries.gauss_newton import GaussNewton
from side.summaries.summary import NormalLikelihood, Summary
from side.threads import in_threads

_BATCH_POINTS = 2**14
"""Points in one batch of light curves, whose derivatives then stay in the processor's cache."""
_COLOUR_SCALE = 0.3
"""The deviation of the colour term in the reference prior, mag."""
Work = Callable[[Group, slice, Tensor], None]
"""Work on one batch. It is given a group of SNe, a slice of the surveys, and each curve's SN within the group."""


class Timing(NamedTuple):
    """The reference prior of Δt in rest-frame days. A `spread` of None fixes Δt at `centre`."""

    centre: float
    spread: float | None

    @classmethod
    def of(cls, population: Population) -> "Timing":
        if "delta_t" in population.fixed:
            return cls(population.fixed["delta_t"], None)
        return cls(*map(float, centre_and_spread(population.whole["delta_t"])))


class Summariser:
    """Fits and summarises light curves on one survey's cadence.

    Args:
        timing: How the fit treats Δt, if not as `population` does.
        at: The values at which the globals that act on fluxes or their errors are held.

    Attributes:
        coordinates: The names and the order of what is fitted.
        delta_t: The value of Δt in rest-frame days if it is fixed, and otherwise None.
        mean: The mean of every parameter's broad reference prior, shape (parameters,).
        width: The standard deviation of every parameter's reference prior.
        counts: Each SN's number of points.
    """

    def __init__(
        self,
        simulator: SurveySimulator,
        population: Population,
        timing: Timing | None = None,
        at: Mapping[str, float] | None = None,
    ) -> None:
        survey = simulator.survey
        self.simulator, self.timing = simulator, timing or Timing.of(population)
        self.offsets = SharedOffsets(population, len(survey.owner), at)
        self.noise = simulator.noise_at(self.offsets.values(self.offsets.at))
        self.delta_t = self.timing.centre if self.timing.spread is None else None
        self.coordinates = coordinates_of(simulator.flux, self.offsets, self.delta_t)

        reference = {name: (found.typical, found.scale) for name, found in PARAMETERS.items()}
        reference[COLOUR] = (0.0, _COLOUR_SCALE)
        if self.timing.spread is not None:
            reference["delta_t"] = (self.timing.centre, self.timing.spread)
        pairs = [(0.0, 1.0)] * population.epsilon_size + [reference[name] for name in self.coordinates.names]
        self.mean, self.width = torch.tensor(pairs, dtype=torch.float64).T
        self.fitter = GaussNewton(self.coordinates, self.mean, self.width)
        self.counts = np.bincount(survey.owner)
        channel, starts = simulator.flux.channel.numpy(), self.counts.cumsum() - self.counts
        self._most_bands = int((np.maximum.reduceat(channel, starts) - np.minimum.reduceat(channel, starts)).max()) + 1
        self._facts = torch.tensor(np.log([1 + survey.each("z"), self.counts]).T, dtype=torch.float32)
        least = simulator.least_flux
        self._least_flux = torch.full(survey.owner.shape, -torch.inf) if least is None else least
        self._last: tuple[Tensor, Summary] | None = None

    @cached_property
    def sky(self) -> Sky:
        """The survey and its shared offsets, laid out band by band."""
        return Sky(self.simulator, self.offsets)

    def at_redshifts(self, objects: np.ndarray, z: np.ndarray) -> "Summariser":
        """A summariser for some of the objects, each at a redshift. It has the same offsets if none is left out."""
        model = rebound(self.simulator, self.offsets.population, self.simulator.survey.at_redshifts(objects, z))
        return Summariser(*model, self.timing, {name: float(value) for name, value in self.offsets.at.items()})

    @cached_property
    def grey_slopes(self) -> Tensor:
        """Magnitudes for a unit of each nuisance that moves all of an SN's points alike, shape (SNe, nuisances)."""
        return grey_slopes(self.offsets, self.counts)

    def group(self, supernovae: np.ndarray) -> Group:
        """The forward model of some SNe, with its derivatives."""
        return Group(self.simulator.flux, self.offsets, supernovae, self.delta_t, self._least_flux)

    def _batches(self, surveys: int) -> Iterator[tuple[np.ndarray, slice]]:
        """Each batch is some SNe with similar numbers of points, in some of the surveys."""
        order, start = np.argsort(-self.counts, kind="stable"), 0
        while start < len(order):
            curves = max(_BATCH_POINTS // int(self.counts[order[start]]), 1)
            supernovae = order[start : (start := start + max(curves // surveys, 1))]
            step = -(-surveys // max(round(surveys / curves), 1))
            yield from ((supernovae, slice(first, min(first + step, surveys))) for first in range(0, surveys, step))

    def each_batch(self, surveys: int, work: Work, label: str = "") -> None:
        """Do some work on every SN of so many surveys. Within a batch, the curves run over surveys and then SNe."""

        def one(batch: tuple[np.ndarray, slice]) -> None:
            supernovae, rows = batch
            work(self.group(supernovae), rows, torch.arange(len(supernovae)).repeat(rows.stop - rows.start))

        in_threads(one, list(self._batches(surveys)), label)

    def errors(self, flux: Tensor) -> Tensor:
        """The standard error of each measured flux."""
        return self.noise.variance(flux).sqrt().clamp(min=1e-10).expand_as(flux)

    def remembered(self, flux: Tensor) -> Summary:
        """The summary of some surveys. Asking again for the same fluxes costs nothing."""
        if self._last is None or not self._last[0].equal(flux):
            self._last = flux.clone(), self(flux)
        return self._last[1]

    def __call__(self, flux: Tensor, steps: int | None = None, by_offsets: bool = True, shared: bool = True) -> Summary:
        """Summarise FLUXCAL of shape (surveys, points).

        Args:
            steps: Cuts each fit short, and starts none again.
            by_offsets: False leaves out the columns of the shared offsets, which are most of the memory. The summary
                then holds only where the offsets are held.
            shared: False also leaves out what the light curves measure of the offsets, which is half of the time.
        """
        error, shape = self.errors(flux), (len(flux), len(self.counts))
        own_size = self.coordinates.parameter_count - self.coordinates.epsilon_size
        rows = own_size + (own_offset_count(self.simulator.flux, self.offsets, self._most_bands) if shared else 0)
        by_offsets = by_offsets and shared
        factor, diagonal = (
            torch.zeros(*shape, rows, own_size + by_offsets * self.offsets.size + 1),
            torch.zeros(*shape, rows),
        )
        residuals = torch.empty(*shape, 3)
        best = torch.empty(*shape, len(self.mean))
        signal, log_height = torch.empty(2, *shape)

        def work(group: Group, surveys: slice, which: Tensor) -> None:
            def store(whole: Tensor, values: Tensor) -> None:
                whole[surveys, group.supernovae] = values.float().unflatten(0, (-1, len(group.supernovae)))

            data, sigma = (part[surveys][:, group.points].flatten(0, 1) for part in (flux, error))
            found = self.fitter.solve(group, which, data, sigma, steps)
            matrix, height, sizes = self.fitter.expand(group, which, data, sigma, found, shared)
            columns = group.in_shared(matrix.float(), which) if by_offsets else matrix[..., [*range(own_size), -1]]
            store(factor[:, :, : matrix.shape[1]], columns)
            store(diagonal[:, :, : matrix.shape[1]], matrix.diagonal(dim1=1, dim2=2))
            store(log_height, height)
            store(residuals, sizes)
            store(best, found.best)
            store(signal, (data / sigma * group.real[which]).double().norm(dim=-1).log1p())

        self.each_batch(len(flux), work, "Fitting light curves")
        facts = torch.cat([self._facts.expand(*shape, -1), signal[..., None]], -1)
        return Summary(NormalLikelihood.split(factor, diagonal, self.coordinates), facts, residuals, best, log_height)
