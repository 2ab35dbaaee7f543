"""The gradient of ln r on simulated surveys, at their true globals.

One plain mock moves the posterior by a whole deviation, so hundreds would be needed. ln r is a sum over the objects,
though, and so is its gradient. Each object's light curves can therefore be spread evenly over the surveys and then
weighted, which gives the same mean from far fewer. Its error follows from the scatter between groups of the objects.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.special import ndtr, ndtri

from side.effects.contaminants import contaminants_of
from side.inference.integrated import Integrated
from side.inference.likelihood import Likelihood
from side.inference.ratios import Ratios
from side.inference.redshifts.estimator import WithRedshifts
from side.inference.tiles import Tile
from side.mocks.balanced import even_uniforms, normals_in, simulate, strata
from side.mocks.selected import Fluxes, chance_of_keeping, fill
from side.priors.locals import standardisation
from side.priors.population import EVERY
from side.processes import in_processes
from side.seeds import seeded
from side.simulator.transients import Transients
from side.summaries.cuts import fitted_values

GROUPS = 8
"""The objects are dealt into so many groups, each of which gives its own estimate."""
_CURVES_AT_ONCE = 2500
_SELECTED_DRAWS = 128
"""Draws of each selected SN, which show where its locals lie."""
_FITS_A_REDSHIFT = 25
"""About how many fits the search for one object's redshift takes, with those of its nodes."""
_LABEL = "Measuring the mean score"


def can_balance(estimator: Integrated) -> bool:
    """Whether `balanced_scores` applies. If redshifts are inferred, each survey needs new ones, and a new search."""
    return not isinstance(estimator, WithRedshifts)


def cost_of_survey(estimator: Integrated) -> int:
    """How many light curves are fitted for one survey."""
    survey = estimator.summariser.simulator.survey
    return len(survey) + (0 if can_balance(estimator) else _FITS_A_REDSHIFT * int(survey.photometric.sum()))


def plain_scores(estimator: Integrated, unit: Tensor, surveys: int, *stream: object) -> Tensor:
    """The gradient on each of some plain mocks, by the unit coordinates. Shape (surveys, globals)."""
    estimator = _for_simulations(estimator)

    def one(number: int) -> Tensor:
        with seeded(*stream, number):
            ((data, *_),) = estimator.trials(estimator.summariser.simulator, unit[None])
            return estimator.likelihood(data).with_slope(unit[None, None])[1][0, 0]

    return torch.stack(in_processes(one, range(surveys), _LABEL))


def balanced_scores(estimator: Integrated, unit: Tensor, surveys: int, *stream: object) -> Tensor:
    """Each group's estimate of the mean gradient, shape (`GROUPS`, globals). `surveys` is a multiple of that number."""
    with seeded(*stream):
        made = _Balanced.of(_for_simulations(estimator), unit, surveys)
    step = min(max(_CURVES_AT_ONCE // estimator.population.size, 1), surveys // 2)
    jobs = [(made.of_normal_ia, range(start, min(start + step, surveys))) for start in range(0, surveys, step)]
    jobs += [(made.of_others, range(start, min(start + step, made.others))) for start in range(0, made.others, step)]

    def one(number: int) -> Tensor:
        with seeded(*stream, number):
            return jobs[number][0](jobs[number][1])

    return GROUPS * torch.stack(in_processes(one, range(len(jobs)), _LABEL)).sum(0)


def _for_simulations(estimator: Integrated) -> Integrated:
    classifier = estimator.classifier and replace(estimator.classifier, of_simulations=True)
    return replace(estimator, classifier=classifier, selection=estimator.selection and estimator.selection.prepared())


@dataclass(frozen=True)
class _Balanced:
    """Surveys of normal Ia and surveys of contaminants, which together stand for surveys that hold both.

    Attributes:
        share: Each object's prior of being a normal Ia, shape (SNe,).
        log_chance: ln of the probability that the survey keeps it as one.
        shift: How far the selection moves each free local, in normal deviates of its prior. Shape (locals, 1, SNe).
        uniform: The even random numbers of the fit's errors and of the locals, shape (surveys, SNe, numbers).
        cells: The `strata` of ε and of the noise.
    """

    estimator: Integrated
    unit: Tensor
    share: Tensor
    log_chance: Tensor
    shift: Tensor
    uniform: Tensor
    cells: tuple[Tensor, Tensor]

    @classmethod
    @torch.no_grad()
    def of(cls, estimator: Integrated, unit: Tensor, surveys: int) -> "_Balanced":
        summariser, population, selection = estimator.summariser, estimator.population, estimator.selection
        tile, share = Tile.at(population, summariser.offsets, unit[None, None]), torch.ones(1)
        if estimator.classifier is not None and (effect := contaminants_of(population)) is not None:
            share = effect.normal_share(population, tile.free, EVERY).float().flatten()
        log_chance, shift = torch.zeros(1), torch.zeros(len(population.local_names), 1, population.size).double()
        if selection is not None:
            usual = population.sample_locals(unit.expand(_SELECTED_DRAWS, -1))
            log_chance = tile.log_mean(lambda case: selection.log_chance(case, case.priors)).flatten()
            kept = selection.redraw(usual, tile)
            if tile.slopes:
                kept["delta_M"] = (kept["delta_M"] - standardisation(tile.slopes, kept)).view_as(usual["delta_M"])
            for place, name in enumerate(population.local_names):
                if kept[name] is not usual[name] and isinstance(prior := tile.priors[name], Distribution):
                    shift[place] = ndtri(prior.cdf(kept[name][None]).double().clamp(1e-6, 1 - 1e-6)).mean(1)
        uniform = even_uniforms(summariser, surveys, len(summariser.coordinates) + len(shift))
        shapes = ((population.size, population.epsilon_size), (len(summariser.simulator.survey.owner),))
        epsilon, noise = (strata(surveys, *shape) for shape in shapes)
        return cls(estimator, unit, share, log_chance, shift, uniform, (epsilon, noise))

    @property
    def others(self) -> int:
        """How many surveys of contaminants there are."""
        return math.ceil(len(self.uniform) * float((1 - self.share).mean()))

    def of_normal_ia(self, surveys: range) -> Tensor:
        """The locals are drawn near those of the SNe that the survey keeps.

        A light curve's weight is the population's density over that of its draw, times the rules' probability of
        keeping it, over their probability of keeping any.
        """
        summariser, population, count = self.estimator.summariser, self.estimator.population, len(self.uniform)
        at, own = self.unit.expand(len(surveys), -1), slice(surveys.start, surveys.stop)
        for_errors, for_locals = self.uniform[own].tensor_split([len(summariser.coordinates)], -1)
        free, deviates = population.from_unit(at), ndtri(for_locals).movedim(-1, 0)
        values = population.sample_locals(at, ndtr(deviates + self.shift).clamp(1e-9, 1 - 1e-9))
        values = population.constants(len(at)) | free | values
        flux, epsilon = simulate(summariser, values, for_errors, *(normals_in(part[own], count) for part in self.cells))
        summary = summariser(flux)
        weight = self.share * (-(self.shift * (deviates + self.shift / 2)).sum(0) - self.log_chance).exp().float()
        if self.estimator.selection is not None:
            fitted = fitted_values(summariser, summary.best)
            weight = weight * chance_of_keeping(summariser, free, values | {"epsilon": epsilon}, flux, fitted)
        return self._scores(self.estimator, self.estimator.ratios_of(flux, summary, weight), surveys) / count

    def of_others(self, surveys: range) -> Tensor:
        """The scores of plain mocks of contaminants. Any mean score already taken out counts with the normal Ia."""
        estimator, summariser, population = self.estimator, self.estimator.summariser, self.estimator.population
        effect, wanted = contaminants_of(population), torch.ones(len(surveys), population.size, dtype=torch.bool)
        assert effect is not None
        transients, fluxes = Transients(effect, summariser.sky), Fluxes.empty(len(surveys), summariser.sky)
        free = population.from_unit(self.unit.expand(len(surveys), -1))
        fill(fluxes, summariser, free, wanted, transients.draw, transients)
        data = estimator.ratios_of(fluxes.measured, summariser(fluxes.measured), (1 - self.share) * wanted)
        return self._scores(replace(estimator, mean_score={}), data, surveys) / self.others

    @cached_property
    def _groups(self) -> list[Tensor]:
        """Each group has its share of every sample, at every redshift."""
        survey = self.estimator.summariser.simulator.survey
        order = torch.from_numpy(np.lexsort((survey.each("z_c"), survey.first_samples)))
        return [order[first::GROUPS] for first in range(GROUPS)]

    @torch.enable_grad()
    def _scores(self, estimator: Integrated, data: Ratios, surveys: range) -> Tensor:
        """The gradient of each group's terms, summed over some surveys. A survey's shared terms go to one group."""
        likelihood = Likelihood(estimator.prior, estimator.summariser.offsets, estimator.table(data), (), data.weight)
        shared, found = estimator.shared_terms(data), []
        for number, objects in enumerate(self._groups):
            unit = self.unit.clone().requires_grad_()
            tile = Tile.at(estimator.prior, likelihood.offsets, unit.expand(len(data), 1, -1))
            total = 0 * unit.sum() + (likelihood.log_terms(tile.part(objects)).sum() if len(objects) else 0)
            if (own := torch.tensor(surveys) % GROUPS == number).any():
                total = sum((term(tile)[own].sum() for term in shared), total)
            found.append(torch.autograd.grad(total, unit)[0].nan_to_num(0, 0, 0))
        return torch.stack(found)
