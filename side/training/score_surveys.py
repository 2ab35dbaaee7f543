"""The simulated surveys on which the mean score is measured.

One plain mock moves the posterior by a whole deviation, so hundreds would be needed. ln r is a sum over the objects,
though, and so is its gradient. That allows light curves that are spread evenly and then weighted, which give the same
mean from far fewer.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.special import ndtr, ndtri

from side.effects.contaminants import contaminants_of
from side.inference.integrated import Integrated
from side.inference.ratios import Ratios
from side.inference.redshifts.estimator import WithRedshifts
from side.inference.tiles import Tile
from side.mocks.balanced import even_uniforms, simulate
from side.mocks.selected import Fluxes, chance_of_keeping, fill
from side.priors.population import EVERY
from side.simulator.transients import Transients
from side.summaries.cuts import stretch_and_colour

_CURVES_AT_ONCE = 2500
_SELECTED_DRAWS = 128
"""Draws of each selected SN, which show where its locals lie."""
_FITS_A_REDSHIFT = 25
"""About how many fits the search for one object's redshift takes, with those of its nodes."""


def is_balanced(estimator: Integrated) -> bool:
    """Whether the surveys are spread evenly. If redshifts are inferred, each is a plain mock with new ones."""
    return not isinstance(estimator, WithRedshifts)


def cost_of_survey(estimator: Integrated) -> int:
    """How many light curves are fitted for one survey."""
    survey = estimator.summariser.simulator.survey
    return len(survey) + (0 if is_balanced(estimator) else _FITS_A_REDSHIFT * int(survey.photometric.sum()))


def summed_score(estimator: Integrated, unit: Tensor, surveys: int) -> Tensor:
    """The mean over some new surveys of the gradient of ln r, at their true unit coordinates of shape (globals,)."""

    def score(data: Ratios, estimator: Integrated = estimator) -> Tensor:
        return estimator.likelihood(data).with_slope(unit.expand(len(data), 1, -1))[1].sum((0, 1))

    if not is_balanced(estimator):
        trials = estimator.trials(estimator.summariser.simulator, unit.expand(surveys, -1))
        return torch.stack([score(data) for data, *_ in trials]).mean(0)
    population, effect = estimator.population, estimator.classifier and contaminants_of(estimator.population)
    tile = Tile.at(population, estimator.summariser.offsets, unit[None, None])
    share = torch.ones(1) if effect is None else effect.normal_share(population, tile.free, EVERY).float().flatten()
    found = torch.stack([score(data) for data in _normal_ia(estimator, tile, unit, surveys, share)]).sum(0) / surveys
    if effect is None:
        return found
    count, transients = math.ceil(surveys * float(1 - share.mean())), Transients(effect, estimator.summariser.sky)
    fluxes, free = Fluxes.empty(count, estimator.summariser.sky), population.from_unit(unit.expand(count, -1))
    wanted = torch.ones(count, population.size, dtype=torch.bool)
    fill(fluxes, estimator.summariser, free, wanted, transients.draw, transients)
    data = estimator.ratios_of(fluxes.measured, estimator.summariser(fluxes.measured), (1 - share).expand_as(wanted))
    return found + score(data, replace(estimator, mean_score={})) / count  # an earlier mean score must count only once


def _normal_ia(estimator: Integrated, tile: Tile, unit: Tensor, surveys: int, share: Tensor) -> Iterator[Ratios]:
    """Surveys of normal Ia. Under a selection, their locals are drawn near those of the SNe that it keeps.

    A light curve's weight is then the population's density over that of its draw, times the rules' probability of
    keeping it, over the probability of keeping any.
    """
    summariser, population, selection = estimator.summariser, estimator.population, estimator.selection
    size, shift = len(summariser.coordinates), _selected_shift(estimator, tile, unit)
    weight = share if selection is None else share / selection.log_chance(tile, tile.priors)[0, 0].exp()
    every = even_uniforms(summariser, surveys, size + len(population.local_names))
    for uniform in every.split(2 * max(_CURVES_AT_ONCE // population.size // 2, 1)):
        at, deviates = unit.expand(len(uniform), -1), ndtri(uniform[..., size:]).movedim(-1, 0)
        free, moved = population.from_unit(at), ndtr(deviates + shift).clamp(1e-9, 1 - 1e-9)
        values = population.constants(len(at)) | free | population.sample_locals(at, moved)
        flux, epsilon = simulate(summariser, values, uniform[..., :size], opposed=True)
        own, summary = weight * (-shift * (deviates + shift / 2)).sum(0).exp().float(), summariser(flux)
        if selection is not None:
            fitted = (summary.best.double() @ stretch_and_colour(summariser)).float()
            own = own * chance_of_keeping(summariser, free, values | {"epsilon": epsilon}, flux, fitted)
        yield estimator.ratios_of(flux, summary, own)


def _selected_shift(estimator: Integrated, tile: Tile, unit: Tensor) -> Tensor:
    """How far the selection moves each free local, in normal deviates of its prior. Shape (locals, 1, SNe)."""
    population = estimator.population
    found = torch.zeros(len(population.local_names), 1, population.size, dtype=torch.float64)
    if estimator.selection is not None:
        usual = population.sample_locals(unit.expand(_SELECTED_DRAWS, -1))
        selected = estimator.selection.redraw(usual, tile)
        for place, name in enumerate(population.local_names):
            if selected[name] is not usual[name] and isinstance(prior := tile.priors[name], Distribution):
                found[place] = ndtri(prior.cdf(selected[name][None]).double().clamp(1e-6, 1 - 1e-6)).mean(1)
    return found
