"""Mock surveys in which each SN is drawn again until its survey keeps it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from side.errors import SideError, listing
from side.priors import Population
from side.priors.parameters import LOCALS
from side.simulator.curves import Curves
from side.simulator.forward import SED
from side.simulator.sky import Light, Sky, Values, normal_light
from side.summaries.cuts import full_fit
from side.summaries.summariser import Summariser
from side.survey.selection.rules import KEY, Cuts, chance

_TRIES_AT_ONCE = 2**13
"""Light curves that are simulated in one batch."""
_MOST_TRIES, _MOST_MEAN_TRIES = 2**18, 2**12
"""A rule is given up as hopeless after so many tries for one SN, or so many on average over a survey's SNe."""
Maker = Callable[[int, Tensor, Mapping[str, Tensor]], Values]
"""Draws parameters of shape (draws, SNe). It is given the number of draws, the SNe, and globals of shape (SNe,)."""


class Fluxes(NamedTuple):
    """Simulated surveys.

    Attributes:
        true: FLUXCAL without noise, shape (surveys, points).
        measured: FLUXCAL with noise.
        locals: The true values by name, shape (surveys, SNe). They are NaN for a contaminant.
    """

    true: Tensor
    measured: Tensor
    locals: dict[str, Tensor]

    @classmethod
    def empty(cls, surveys: int, sky: Sky) -> "Fluxes":
        true, measured = torch.zeros(2, surveys, len(sky.mjd))
        names = (*sky.offsets.population.locals, *sky.offsets.population.switches)
        return cls(true, measured, {name: torch.zeros(surveys, len(sky.counts)) for name in names})


def normal_supernovae(population: Population) -> Maker:
    """Draws normal Ia from a population."""

    def make(draws: int, rows: Tensor, free: Mapping[str, Tensor]) -> Values:
        shape = (draws, len(rows))
        uniform = torch.stack([torch.rand(shape) for _ in population.local_names] or [torch.empty(shape)])
        values = population.draw_locals(free, uniform[: len(population.local_names)].clamp(min=1e-7), rows)
        values |= {name: torch.tensor([[population.fixed[name]]]) for name in LOCALS if name not in values}
        return values | {"epsilon": torch.randn(*shape, population.epsilon_size)}

    return make


@torch.no_grad()
def fill(
    fluxes: Fluxes,
    summariser: Summariser,
    free: Mapping[str, Tensor],
    wanted: Tensor,
    make: Maker,
    light: Light = normal_light,
) -> None:
    """Simulate the SNe that `wanted` marks, shape (surveys, SNe), for globals of shape (surveys,)."""
    sky, fit = summariser.sky, partial(full_fit, summariser)
    effects, z = sky.offsets.magnitudes(free).expand(len(wanted), -1), sky.fact("z")
    every = sky.offsets.values(free, len(wanted))
    sed, errors, scales = sky.offsets.knots(every), sky.offsets.errors(every), sky.offsets.nuisance_scales(every)
    for sample in sky.samples:
        order = sample.rows[z[sample.rows].argsort(descending=True, stable=True)]  # a hopeless one then shows at once
        places, surveys = wanted[:, order].T.nonzero().T
        rows, tries, budget = order[places], torch.zeros_like(places), _MOST_TRIES + _MOST_MEAN_TRIES * len(places)
        while len(rows):
            draws = min(max(int(tries[0]), 1), _TRIES_AT_ONCE)
            count = min(_TRIES_AT_ONCE // draws, len(rows))
            given = {name: value[surveys[:count]] for name, value in free.items()}
            values = {**make(draws, rows[:count], given), **({} if sed is None else {SED: sed[surveys[:count]]})}
            if scales is not None:
                values["epsilon"][..., -scales.shape[-1] :] *= scales[surveys[:count], rows[:count]]
            curves = Curves(sky, sample, rows[:count], values, effects, surveys[:count], fit, light, errors)
            found, first = _kept(curves, given).max(0)
            if found.any():
                _record(fluxes, curves.pick(first[found], found.nonzero()[:, 0]))
            tries[:count] += draws
            left = torch.cat([~found, torch.ones(len(rows) - count, dtype=torch.bool)])
            rows, surveys, tries, budget = rows[left], surveys[left], tries[left], budget - draws * count
            if len(rows) and (budget < 0 or tries[0] >= _MOST_TRIES):
                names = [sky.survey.snids[s] for s in dict.fromkeys(rows.tolist())]
                raise SideError(
                    f"{KEY} keeps almost nothing: none of {int(tries[0]):,} simulations of {names[0]}"
                    f" (z = {z[rows[0]]:.3f}) passed, and {listing(names, 5)} remain. Loosen the rule, or lower the"
                    " survey's redshifts."
                )


@torch.no_grad()
def fill_with_few_tries(
    fluxes: Fluxes, summariser: Summariser, free: Mapping[str, Tensor], make: Maker, light: Light, tries: int
) -> tuple[Tensor, Tensor]:
    """Give every SN of every survey one of so many draws that its rules keep. Cuts on the fit are not applied.

    Draws are chosen in proportion to any `weight` that they have, times any `favour`.

    Returns:
        The weighted share of the draws that were kept, and each light curve's own weight, both of shape (surveys, SNe).
        With those weights, the light curves have the population's density times the chance of keeping them.
    """
    sky, (surveys, size) = summariser.sky, fluxes.locals["A_V"].shape
    effects, errors = sky.offsets.held.expand(surveys, -1), sky.offsets.errors(sky.offsets.values(free, surveys))
    (share, own_weight), fit = torch.ones(2, surveys, size), partial(full_fit, summariser)
    for sample in sky.samples:
        sample = replace(sample, rules={k: rule for k, rule in sample.rules.items() if not isinstance(rule, Cuts)})
        draws = tries if sample.rules else 1
        for pairs in torch.cartesian_prod(sample.rows, torch.arange(surveys)).split(_TRIES_AT_ONCE // draws):
            rows, which = pairs.T
            given = {name: value[which] for name, value in free.items()}
            curves = Curves(sky, sample, rows, make(draws, rows, given), effects, which, fit, light, errors)
            weight = _kept(curves, given) * curves.values.get("weight", torch.ones(()))
            favour, every = curves.values.get("favour", torch.ones_like(weight)), torch.arange(len(rows))
            chosen = (weight * favour + 1e-30).T.multinomial(1)[:, 0]
            share[which, rows] = weight.mean(0)
            own_weight[which, rows] = (weight * favour).mean(0) / favour[chosen, every]
            _record(fluxes, curves.pick(chosen, every))
    return share, own_weight


@torch.no_grad()
def chance_of_keeping(
    summariser: Summariser, free: Mapping[str, Tensor], values: Values, flux: Tensor, fitted: Tensor
) -> Tensor:
    """The rules' probability of keeping some simulated normal Ia, shape (surveys, SNe).

    Args:
        free: The globals, shape (surveys,).
        values: Each local and `epsilon`, in shapes that start with (surveys, SNe).
        flux: The measured FLUXCAL, shape (surveys, points).
        fitted: The fitted stretch and colour, shape (surveys, SNe, 2).
    """
    sky, found = summariser.sky, torch.ones(fitted.shape[:2])
    effects, sed = sky.offsets.magnitudes(free).expand(len(flux), -1), sky.offsets.knots(free)
    for sample in (sample for sample in sky.samples if sample.rules):
        for pairs in torch.cartesian_prod(sample.rows, torch.arange(len(flux))).split(_TRIES_AT_ONCE):
            rows, surveys = pairs.T
            own = {name: values[name][surveys, rows] for name in (*sky.offsets.population.locals, "epsilon")}
            own |= {} if sed is None else {SED: sed[surveys]}
            curves = Curves(
                sky, sample, rows, own, effects, surveys, lambda at: fitted[at.surveys, at.rows], observed=flux
            )
            for number, rule in sample.rules.items():
                parameters = {key: free[name][surveys].float() for key, name in sky.free[number].items()}
                found[surveys, rows] *= chance(rule, curves.measure(number), parameters)
    return found


def _kept(curves: Curves, free: Mapping[str, Tensor]) -> Tensor:
    """Decide at random which curves the rules keep. Cuts come last, so that only the survivors need a fit."""
    level, left = torch.rand(curves.shape), torch.ones(())
    for number, rule in sorted(curves.sample.rules.items(), key=lambda item: isinstance(item[1], Cuts)):
        curves.wanted = level < left
        own = {key: free[name].float() for key, name in curves.sky.free[number].items()}
        left = left * chance(rule, curves.measure(number), own)
    return level < left


def _record(fluxes: Fluxes, curves: Curves) -> None:
    for view in map(curves.view, curves.bands):
        places = curves.surveys[:, None].expand_as(view.real)[view.real], view.points[view.real]
        fluxes.true[places], fluxes.measured[places] = curves.true(view)[view.real], curves.measured(view)[view.real]
    for name, known in fluxes.locals.items():
        known[curves.surveys, curves.rows] = (
            curves.values.get(name, torch.nan) if curves.light is normal_light else torch.nan
        )
