"""The default estimator, for a survey in which some redshifts are inferred.

Its own simulator holds each object at its likeliest redshift. That serves the training, the classifier and the flux
errors. The posterior sums over a second survey, whose SNe are the objects' nodes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from side.effects.photo_z import photo_z_of
from side.errors import SideError
from side.inference.integrated import Integrated
from side.inference.likelihood import Likelihood
from side.inference.posterior import Posterior, Redshifts
from side.inference.ratios import NEVER, Ratios
from side.inference.redshifts.likelihood import Nodes, RedshiftLikelihood
from side.inference.redshifts.search import located
from side.inference.selection.term import Selection
from side.inference.supernovae import draw_supernovae
from side.mocks.redshifts import redshift_mock
from side.networks.classifier import log_reference
from side.priors import Population
from side.seeds import seeded
from side.simulator import SurveySimulator
from side.simulator.simulator import rebound
from side.summaries.kept import Kept
from side.summaries.summariser import Summariser
from side.survey import Survey

_WEIGHT_DRAWS = 64
"""Draws of the globals over which each object's distribution of redshift is averaged."""


@dataclass(frozen=True)
class Located(Ratios):
    """One survey's ratios, with the estimator that holds its objects' redshifts and nodes."""

    home: "WithRedshifts | None" = None

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return replace(Ratios.map(replace(self, home=None), change), home=self.home)  # type: ignore[return-value]


@dataclass(frozen=True)
class WithRedshifts(Integrated):
    """Its simulator's survey must have been `located`.

    Attributes:
        cache: The nodes' simulator, summariser and selection. Copies of the estimator share them while they can.
    """

    cache: dict[str, tuple[Any, Any]] = field(default_factory=dict, repr=False, compare=False)

    @property
    def _survey(self) -> Survey:
        return self.summariser.simulator.survey

    def _cached(self, name: str, source: Any, make: Callable[[], Any]) -> Any:
        if name not in self.cache or self.cache[name][0] is not source:
            self.cache.pop(name, None)
            self.cache[name] = (source, make())
        return self.cache[name][1]

    @property
    def _held(self) -> dict[str, float]:
        return {name: float(self.summariser.offsets.at[name]) for name in self.prior.held_globals}

    @cached_property
    def _nodes(self) -> Nodes:
        survey, summariser = self._survey, self.summariser
        if not summariser.offsets.linear:
            raise SideError("effects=[photo_z] needs every effect on fluxes to name its globals in pure_shifts.")
        each = [np.array(c.z_nodes if c.photometric else [c.z], dtype=float) for c in survey.curves]
        owner, z = np.arange(len(survey)).repeat([len(own) for own in each]), np.concatenate(each)
        simulator = self._cached("simulator", survey, lambda: summariser.simulator.on(survey.at_redshifts(owner, z)))
        population = self.prior.on(simulator.survey, simulator.effects)
        of_nodes = self._cached(
            "fits", summariser, lambda: Summariser(simulator, population, summariser.timing, self._held)
        )
        summary = of_nodes.remembered(torch.tensor(simulator.survey.points("flux"), dtype=torch.float32)[None])
        failed, objects = summary.failed | ~summary.log_height.isfinite(), self._observed[0][1]

        # The network leaves a ratio's height open. Each node's is set so that its evidence under the broad reference
        # population is the plain normal's, and is counted from that of the node at which its object lies.
        summary = summary.blanked(failed)
        ratios = Ratios.of(summary, of_nodes, self.network)
        evidence = (summary.log_height + log_reference(of_nodes, summary.normal))[0].nan_to_num(10 * NEVER)
        change = evidence - evidence[torch.from_numpy(z == survey.each("z")[owner])][owner]
        log_constant = change.clamp(NEVER, -NEVER) - log_reference(of_nodes, ratios.normal, ratios.tilt)[0]
        if objects.log_odds is not None:
            reference = log_reference(summariser, objects.normal, objects.tilt)
            log_constant += (objects.log_odds + reference).where(objects.log_odds > NEVER, NEVER)[0, owner]
        width = np.where(survey.photometric[owner], survey.each("z_step")[owner] * z, 1.0)
        log_constant = (log_constant.nan_to_num(NEVER) + torch.from_numpy(np.log(width))).masked_fill(failed[0], NEVER)

        selection = self.selection and self._cached(
            "selection",
            self.selection,
            lambda: Selection(of_nodes, population, self.selection.centre, self.selection.seed, with_others=False),  # type: ignore[union-attr]
        )
        if objects.kept is not None and objects.kept.slope is not None:
            nothing = torch.zeros(1, len(owner), 0)  # the light curve fixes its peak, whatever its redshift
            ratios = replace(ratios, kept=Kept(nothing, objects.kept.slope[:, owner], nothing))
        if (shared := ratios.normal.shared) is not None:  # these are most of what is read at each step of the sampler
            shared = replace(shared, design=shared.design.float(), target=shared.target.float())
            ratios = replace(ratios, normal=replace(ratios.normal, shared=shared))
        likelihood = Likelihood(ratios, of_nodes, population, selection and selection.prepared())
        return Nodes(likelihood, torch.from_numpy(owner), torch.from_numpy(z).float(), log_constant)

    @cached_property
    def _log_others(self) -> Tensor | None:
        effect, summariser = photo_z_of(self.prior), self.summariser
        if self.classifier is None or effect is None:
            return None
        summary = summariser.remembered(torch.tensor(self._survey.points("flux"), dtype=torch.float32)[None])
        return self.classifier.parts(summariser, summary, effect.cells[0])[1][0, ..., 1:]

    def on(self, survey: Survey) -> "WithRedshifts":
        """The same estimator for other fluxes or hosts on its cadence, whose redshifts are searched for anew."""
        model = rebound(self.summariser.simulator, self.prior, survey)
        simulator, population = rebound(*model, located(*model, self._held))
        summariser = Summariser(simulator, population, self.summariser.timing, self._held)
        selection = self.selection and replace(self.selection, summariser=summariser, population=population)
        return replace(self, summariser=summariser, prior=population, selection=selection, cache={})

    def observe(self, flux: Tensor | np.ndarray) -> Located:
        """Read one survey's FLUXCAL."""
        own = torch.tensor(self._survey.points("flux"), dtype=torch.float32)
        data = torch.as_tensor(flux, dtype=torch.float32).flatten()
        if not data.equal(own):
            return self.on(self._survey.with_points(flux=data.double().numpy())).observe(data)
        return Located(**vars(super().observe(data)), home=self)

    def likelihood(self, data: Ratios) -> Likelihood:
        if not isinstance(data, Located) or (home := data.home) is None:
            return super().likelihood(data)
        parts = (data.without_hopeless(), home.summariser, home.prior, home.selection)
        return RedshiftLikelihood(*parts, nodes=home._nodes, log_others=home._log_others)

    def _summed(self, data: Ratios) -> RedshiftLikelihood:
        found = self.likelihood(data)
        assert isinstance(found, RedshiftLikelihood)
        return found

    def with_known_redshifts(self) -> Integrated:
        return Integrated(self.summariser, self.prior, self.network, self.box, self.selection, self.classifier)

    @property
    def cost(self) -> int:
        return sum(len(curve.z_nodes or [0]) for curve in self._survey.curves)

    def trials(
        self, simulator: SurveySimulator, surveys: int | Tensor, block: int = 1
    ) -> Iterator[tuple[Ratios, Tensor, Tensor]]:
        """Each survey has new true redshifts and new hosts."""
        population = self.prior
        for unit in (torch.rand(surveys, len(population.globals)) if isinstance(surveys, int) else surveys).split(1):
            survey = redshift_mock(self.summariser.simulator, population, population.from_unit(unit))
            assert survey.truth is not None
            truth = torch.tensor(np.array([survey.truth[name] for name in population.local_names])).float()
            data = self.on(survey).observe(survey.points("flux"))
            yield replace(data, real=None), unit, truth.T.reshape(1, population.size, -1)

    def draw(
        self, data: Ratios, unit: Tensor, index: Tensor | None = None, distances: bool = False
    ) -> dict[str, Tensor]:
        """Each draw first picks one of its object's nodes."""
        likelihood = self._summed(data)
        rows, place = likelihood.nodes.of(torch.arange(self.prior.size) if index is None else index)
        assert isinstance(rows, Tensor)
        race = likelihood.node_weights(unit)[:, rows] / -torch.rand(len(unit), len(rows)).clamp(min=1e-30).log()
        shape, owners = (len(unit), int(place[-1]) + 1), place.expand_as(race)
        best = race.new_zeros(shape).scatter_reduce(1, owners, race.nan_to_num(0.0), "amax")
        winners = torch.arange(len(rows)) * (race.nan_to_num(0.0) == best[:, place])
        chosen = owners.new_zeros(shape).scatter_reduce(1, owners, winners, "amax")
        used, chosen = chosen.unique(return_inverse=True)
        found = draw_supernovae(likelihood.nodes.likelihood, unit, rows[used], distances)
        return {name: draws.gather(1, chosen) for name, draws in found.items()}

    def redshifts(self, data: Ratios, unit: Tensor) -> Redshifts:
        """Each object's distribution of redshift as a Ia, over equally weighted draws of the globals."""
        likelihood = self._summed(data)
        nodes, weight = likelihood.nodes, likelihood.node_weights(unit).double().mean(0)
        return Redshifts(nodes.owner.numpy(), nodes.likelihood.summariser.simulator.survey.each("z"), weight.numpy())

    def posterior(
        self, flux: np.ndarray, draws: int = 32768, local_draws: int = 2000, seed: int = 0, rough: bool = False
    ) -> Posterior:
        if (home := self.observe(flux).home) is not self:
            assert home is not None
            return home.posterior(flux, draws, local_draws, seed, rough)
        found = super().posterior(flux, draws, local_draws, seed, rough)
        if rough or not local_draws:
            return found
        with seeded(seed, "redshifts"):
            return replace(found, redshifts=self.redshifts(self.observe(flux), self.resampled(found, _WEIGHT_DRAWS)))


def integrated(summariser: Summariser, prior: Population, *parts: Any) -> Integrated:
    """The estimator that a model needs. It takes the arguments of `Integrated`."""
    return (Integrated if photo_z_of(prior) is None else WithRedshifts)(summariser, prior, *parts)
