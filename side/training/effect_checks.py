"""Checks that each global of a user's own effect acts, and by a route that the estimator follows.

Any other global would come back as its prior, however strong its signal in the data.
"""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from side.effects.flux_errors import FluxErrors
from side.errors import SideError
from side.priors import Population
from side.priors.distributions import quantile
from side.priors.effect import Effect, error_model, knot_changes
from side.priors.locals import KEYS, slopes
from side.priors.parameters import GLOBALS, LOCALS, PARAMETERS

_LEVELS = torch.tensor([0.1, 0.5, 0.9]).view(3, 1, 1)
_USUAL, _MOVED = 0.6, 0.25
"""Every global is tried at the first of these quantiles of its prior, and then each alone at the second."""


def check_effects(population: Population, points: int, exact: bool = False) -> None:
    """Raise if a global of a user's effect does nothing or cannot be inferred, or if the effect undoes another.

    Args:
        exact: The posterior is sampled exactly, so a global may also scale a nuisance or the errors.
    """
    for fault in population.faults:
        raise SideError(fault)
    own = [effect for effect in population.effects if not type(effect).__module__.startswith("side.")]
    if not own:
        return
    table = {name: PARAMETERS[name].prior for name in (*GLOBALS, *LOCALS)}
    owners = {name: effect for effect in own for name in copy.deepcopy(effect).priors(table)}
    keys = {key for names in KEYS.values() for key in names}
    names = [name for name in population.globals if name in owners or name in keys]
    unit = torch.full((1 + len(names), len(population.globals)), _USUAL, dtype=torch.float64)
    unit[range(1, len(unit)), [list(population.globals).index(name) for name in names]] = _MOVED
    routes = _routes(population, population.from_unit(unit), points)
    for row, name in enumerate(names, 1):
        used = {route for route, found in routes.items() if not torch.allclose(found[row], found[0], 1e-5, 1e-6, True)}
        used = {"exact"} if exact and used & {"scatter", "errors"} else used
        titles = " or ".join(type(effect).__name__ for effect in ([owners[name]] if name in owners else own))
        if problem := _problem(name, used, owners.get(name), population):
            raise SideError(f"In the effect {titles}, {problem}")


def _problem(name: str, routes: set[str], effect: Effect | None, population: Population) -> str:
    if effect is None:
        undone = (
            f"the result of `population` undoes the global {name}. Start from given[{name!r}], or list it in"
            " `replaces`."
        )
        return "" if routes else undone
    if "scatter" in routes and not isinstance(effect, FluxErrors):
        return (
            f"the global {name} scales an SN's nuisance, which the estimator integrates out at one width. Fix it at a"
            " number. To infer the width of a colour use effects=[colour], or else use side.mcmc."
        )
    if "errors" in routes and not isinstance(effect, FluxErrors):
        return (
            f"the global {name} changes the flux errors, which only effects=[flux_errors] infers. Fix it, or use"
            " side.mcmc."
        )
    if "fluxes" in routes and name not in population.direct:
        return f"the global {name} changes the fluxes. List it in `direct`."
    # A packaged effect, such as the contaminants, may have routes of its own.
    if not routes and not any(base.__module__.startswith("side.effects") for base in type(effect).__mro__):
        return (
            f"the global {name} changes nothing. Read it in a hook, and leave the prior of the local that it acts"
            " on at its default."
        )
    return ""


def _routes(population: Population, free: Mapping[str, Tensor], points: int) -> dict[str, Tensor]:
    """All that some globals of shape (draws,) do, by route. Each result has shape (draws, numbers)."""
    draws, effects = len(next(iter(free.values()))), population.effects
    values, columns = population.constants(draws) | dict(free), {name: own[:, None] for name, own in free.items()}

    def joined(parts: list[Tensor | None], size: int = points) -> Tensor:
        rows = [torch.zeros(draws, size) + part for part in parts if part is not None]
        return torch.cat([torch.zeros(draws, 1), *rows], -1).double()

    def magnitudes(normal: float) -> Tensor:
        return joined(
            [e.magnitudes(values, torch.full((draws, population.size, e.nuisances), normal)) for e in effects]
        )

    of_locals: list[Tensor | None] = []
    for log_share, switches in population.cases(columns):
        given = population.given(columns, switches=switches)
        priors = population.priors_given(given, slice(None)).values()
        of_locals += [
            level for prior in priors if isinstance(prior, Distribution) for level in quantile(prior, _LEVELS)
        ]
        of_locals += [log_share, *slopes(given).values()]
    return {
        "population": joined(of_locals, population.size),
        "fluxes": torch.cat([magnitudes(0.0), joined([knot_changes(effects, values)], 1)], -1),
        "scatter": magnitudes(1.0) - magnitudes(0.0),
        "errors": joined([*(error_model(effects, values) or ())]),
        "other data": joined([population.log_external(columns).reshape(-1, 1)], 1),
    }
