"""The order in which effects change the population. It follows from what each does, and not from the config's order.

For each parameter, an effect that sets it acts first, then those that change it, and then those that only read it. Two
effects that change the same parameter must give the same result in either order. Whatever breaks these rules is a
fault. The effects then keep the config's order, so that a stored run still opens, and no new run starts.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from side.errors import SideError, listing, suggest
from side.priors.effect import Effect
from side.priors.locals import KEYS

_KEYS = [key for keys in KEYS.values() for key in keys]
_EVERY = slice(None)
_MOST_SWITCHES = 4


class _Watched(dict[str, Tensor]):
    """Values by name that remember which of them were read."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__(values)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Tensor:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        return super().get(name, default)


class Action(NamedTuple):
    """The names that an effect's `population` reads, and those that it returns."""

    reads: set[str]
    writes: set[str]


def _title(effect: Effect) -> str:
    return type(effect).__name__


def _trial_values(effects: Sequence[Effect], values: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
    """The globals, with a stand-in for every parameter of the population that they lack."""
    names = [*_KEYS, *(name for effect in effects for name in effect.switches)]
    return dict.fromkeys(names, torch.tensor([0.7])) | {"sigma_mu": torch.full((size,), 0.05)} | dict(values)


def actions(effects: Sequence[Effect], values: Mapping[str, Tensor], size: int) -> list[Action]:
    """What each effect does, from a trial at some globals of shape (1,) on `size` SNe."""
    known, found = _trial_values(effects, values, size), dict[int, Action]()
    while len(found) < len(effects):  # an effect may read a name of its own that another one returns
        before, lacking = len(found), ""
        for place in (place for place in range(len(effects)) if place not in found):
            watched = _Watched(known)
            try:
                returned = effects[place].population(watched, _EVERY)
            except KeyError as error:
                lacking = f"{_title(effects[place])}.population reads {error}. {suggest(str(error.args[0]), known)}"
            else:
                found[place], known = Action(watched.read, set(returned)), dict(returned) | known
        if len(found) == before:
            raise SideError(f"The effect {lacking}")
    return [found[place] for place in range(len(effects))]


class Order(NamedTuple):
    """The effects' places, in the order in which they act, and a sentence for each fault."""

    places: list[int]
    faults: list[str]


def order_of(effects: Sequence[Effect], values: Mapping[str, Tensor], size: int) -> Order:
    """The order of some effects. `values` must be away from any special point."""
    if len(switches := list(dict.fromkeys(name for effect in effects for name in effect.switches))) > _MOST_SWITCHES:
        raise SideError(
            f"The model has {len(switches)} unknowns for each SN ({listing(switches)}), and each doubles its cost. Keep"
            f" at most {_MOST_SWITCHES}, or take a step's fact as exact with error:null."
        )
    done, earlier = actions(effects, values, size), defaultdict[int, set[int]](set)
    trial, read = _trial_values(effects, values, size), {name for action in done for name in action.reads}
    faults = [
        f"The effect {_title(effect)}.population returns {name}, which nothing reads. {suggest(name, _KEYS)}"
        for effect, action in zip(effects, done, strict=True)
        for name in sorted(action.writes - read - {*_KEYS})
    ]
    for name in sorted({name for action in done for name in action.writes}):
        writers = [place for place, action in enumerate(done) if name in action.writes]
        setters = [place for place in writers if name not in done[place].reads]
        first = [place for place in writers if place not in setters and effects[place].acts_first]
        changers = [place for place in writers if place not in (*setters, *first)]
        readers = [place for place, action in enumerate(done) if name in action.reads - action.writes]
        if len(setters) > 1:
            faults.append(
                f"The effects {listing([_title(effects[place]) for place in setters])} each set {name}, so the last"
                f" would undo the others. Keep one, or have the others start from given[{name!r}]."
            )
        for before, after in combinations((setters, first, changers, readers), 2):
            for one, other in product(before, after):
                earlier[other].add(one)
        faults += [
            f"The effects {_title(effects[one])} and {_title(effects[other])} both change {name}, and the"
            " result depends"
            " on their order. Have both add to it or both multiply it, or set acts_first = True in the first."
            for one, other in (*combinations(first, 2), *combinations(changers, 2))
            if not _commute(effects[one], effects[other], name, trial)
        ]
    try:
        places = list(TopologicalSorter({place: earlier[place] for place in range(len(effects))}).static_order())
    except CycleError as error:
        names = listing([_title(effects[place]) for place in error.args[1][1:]])
        faults.append(f"The effects {names} each need the other's result first. Join them into one.")
    return Order(list(range(len(effects))) if faults else places, faults)


def _commute(one: Effect, other: Effect, name: str, values: Mapping[str, Tensor]) -> bool:
    def after(first: Effect, second: Effect) -> Tensor:
        return second.population({**values, name: first.population(values, _EVERY)[name]}, _EVERY)[name].float()

    try:
        return torch.allclose(after(one, other), after(other, one), rtol=1e-4, atol=1e-5, equal_nan=True)
    except KeyError:  # one of them needs a third effect's own result, which has settled its place already
        return True
