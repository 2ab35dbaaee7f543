"""SNANA's efficiency files (Kessler et al. 2009), as rules."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.errors import SideError, number
from side.survey.readers.text import parse_number
from side.survey.selection.candidates import Candidates, Points
from side.survey.selection.rules import KEY, PeakRule, Rule, magnitude, setting
from side.survey.selection.steps import Steps, table_steps

_EPOCH = 0.007
"""Days within which detections count as one epoch, by SNANA's default. DES sets 0.4."""
_VARIABLE = re.compile(r"(?:PEAKMAG_)?((?:\w+\+)*\w+|\w+-\w+)")
_UNSUPPORTED = re.compile(r"(HOSTMAG|SBMAG)_\w|DT\w*PEAK|SALT2\w+|SNR\w*")
"""Variables of SNANA's that side does not simulate."""
_OWN_RULE = "Leaving it out could change the selection, so write it as a rule of your own."
_FACTS = {"REDSHIFT": "z", "PEAKMJD": "peak_mjd", "LOGMASS": "host_logmass"}
_LOGIC = re.compile(r"(\d+)\s+(\w+(?:\+\w+)*)")


@dataclass(frozen=True)
class Text:
    """A file's name and lines."""

    name: str
    lines: Sequence[str]

    def entries(self, strict: bool = True) -> Iterator[tuple[str, str, list[str]]]:
        """Where each `KEY: words` line is, its key and its words. Comments and the documentation are skipped.

        Args:
            strict: Any other line is an error.
        """
        documenting = False
        for place, line in enumerate(self.lines, 1):
            key, colon, rest = line.partition("#")[0].strip().partition(":")
            documenting = key == "DOCUMENTATION" or documenting
            if key and not documenting and (colon or strict):
                if not colon:
                    raise SideError(f"{self.name}, line {place}: this is not 'KEY: values'. Mend or remove the line.")
                yield f"{self.name}, line {place}", key.strip().upper(), rest.split()
            documenting &= not key.startswith("DOCUMENTATION_END")


@dataclass
class Map:
    """An efficiency on a grid, which is linear between the rows.

    Attributes:
        holds_ends: The end values hold beyond the grid. Otherwise the efficiency there is 0.
        required: An SN must pass this map, whatever the others say.
    """

    where: str
    names: list[str]
    holds_ends: bool = True
    required: bool = False
    rows: dict[tuple[float, ...], float] = field(default_factory=dict)

    def add(self, where: str, words: Sequence[str]) -> None:
        if len(words) != len(self.names) + 1:
            raise SideError(f"{where}: give {', '.join(self.names)} and an efficiency, not {len(words)} values.")
        *place, value = (parse_number(word, where, "each value") for word in words)
        if not 0 <= value <= 1:
            raise SideError(f"{where}: the efficiency {value:g} must be from 0 to 1.")
        if self.rows.setdefault(tuple(place), value) != value:
            raise SideError(f"{where}: an earlier row has another efficiency at the same place. Keep one.")

    def finish(self) -> None:
        axes = [sorted({place[i] for place in self.rows}) for i in range(len(self.names))]
        if min(map(len, axes), default=0) < 2 or np.prod([len(axis) for axis in axes]) != len(self.rows):
            raise SideError(f"{self.where}: the rows that follow must fill a grid, with two values or more each way.")
        self.axes = [torch.tensor(axis) for axis in axes]
        self.values = torch.tensor([value for _, value in sorted(self.rows.items())])

    def __call__(self, *places: Tensor) -> Tensor:
        corners, inside = [], torch.tensor(True)
        for axis, x in zip(self.axes, places, strict=True):
            inside = inside & (self.holds_ends or (axis[0] <= x.float()) & (x.float() <= axis[-1]))
            x = x.float().clamp(axis[0], axis[-1]).contiguous()
            cell = (torch.bucketize(x.detach(), axis) - 1).clamp(min=0)
            share = (x - axis[cell]) / axis.diff()[cell]
            corners.append([(cell, 1 - share), (cell + 1, share)])
        total = torch.zeros(())
        for corner in itertools.product(*corners):
            index, weight = corner[0]
            for axis, (cell, share) in zip(self.axes[1:], corner[1:], strict=True):
                index, weight = index * len(axis) + cell, weight * share
            total = total + weight * self.values[index]
        return total * inside


def _whole_survey(where: str, words: list[str]) -> None:
    if words != ["ALL"]:
        raise SideError(f"{where}: maps by field are not supported. Give each field as a survey, with its own map.")


def _switch(where: str, key: str, words: list[str]) -> bool:
    if words not in (["0"], ["1"]):
        raise SideError(f"{where}: {key} must be 0 or 1.")
    return words == ["1"]


def _variable(where: str, name: str) -> str:
    """A map's variable, without the PEAKMAG_ that may stand before a band."""
    if _UNSUPPORTED.fullmatch(name) or not (found := _VARIABLE.fullmatch(name)):
        raise SideError(f"{where}: side cannot simulate the variable {name[:40]}. {_OWN_RULE}")
    return found[1]


def read_efficiency(text: Text) -> list[Map]:
    """The maps of a SEARCHEFF_SPEC file. OPT_EXTRAP and REQUIRE apply to every map that follows them."""
    maps, switches = list[Map](), {"OPT_EXTRAP": False, "REQUIRE": False}
    for where, key, words in text.entries():
        if key == "VARNAMES":
            if len(words) < 2 or words[-1].upper() not in ("SPECEFF", "EFF"):
                raise SideError(f"{where}: name the variables and then SPECEFF, as in 'VARNAMES: r SPECEFF'.")
            names = [_variable(where, name) for name in words[:-1]]
            maps.append(Map(where, names, switches["OPT_EXTRAP"], switches["REQUIRE"]))
        elif key == "SPECEFF":
            if not maps:
                raise SideError(f"{where}: a line such as 'VARNAMES: r SPECEFF' must come first.")
            maps[-1].add(where, words)
        elif key in switches:
            switches[key] = _switch(where, key, words)
            if maps and not maps[-1].rows:
                maps[-1].holds_ends, maps[-1].required = switches.values()
        elif key in ("BOOLEAN", "LOGIC"):
            if words != ["OR"]:
                raise SideError(
                    f"{where}: SNANA has no such line. To need every map, put 'REQUIRE: 1' above them instead."
                )
        elif key in ("FIELD", "FIELDLIST"):
            _whole_survey(where, words)
        elif key not in ("NVAR", "ENDMAP"):
            cure = "Give a detection file as `detection`." if key in ("FILTER", "BAND", "SNR") else _OWN_RULE
            raise SideError(f"{where}: {key[:40]} is not a key of an efficiency file that side reads. {cure}")
    if not maps:
        raise SideError(f"{text.name} holds no efficiency. It needs 'VARNAMES: r SPECEFF' and 'SPECEFF:' rows.")
    for each in maps:
        each.finish()
    return maps


class Efficiency(PeakRule):
    """A spectroscopic efficiency in true peak magnitudes, their colours such as g-r, their means such as r+i, REDSHIFT,
    PEAKMJD or LOGMASS.

    Any one of a file's maps may keep an SN, which must also pass each required one.

    Args:
        efficiency: A file, or rows of [magnitude, efficiency], whose end values hold beyond them.
        band: In place of the file's own, for a map of one magnitude.
        shift: How much deeper such a map truly is, mag.
    """

    def __init__(self, efficiency: Text | Sequence[Sequence[float]], band: str | None = None, shift: Any = 0) -> None:
        if not isinstance(efficiency, Text):
            if band is None or not all(isinstance(row, list | tuple) for row in efficiency):
                raise SideError(f"{KEY}.efficiency must be a file, or [[magnitude,efficiency],...] with a band.")
            rows = [f"SPECEFF: {' '.join(map(str, row))}" for row in efficiency]
            efficiency = Text(f"{KEY}.efficiency", ["OPT_EXTRAP: 1", "VARNAMES: m SPECEFF", *rows])
        self.maps = read_efficiency(efficiency)
        first, *others = (name for each in self.maps for name in each.names)
        self.band = None if others or first in _FACTS or {"-", "+"} & set(first) else str(band or first)
        if self.band is None and (band is not None or shift != 0):
            raise SideError(f"{KEY}: band and shift need a map of one magnitude, which {efficiency.name} is not.")
        self.parameters = {"shift": setting("shift", shift, -10, 10)}

    def measure(self, curves: Candidates) -> Tensor:
        if self.band is not None:
            return curves.peak(self.band)

        def variable(name: str) -> Tensor:
            if name in _FACTS:
                return curves.fact(_FACTS[name])
            first, _, second = name.partition("-")
            if second:
                return curves.peak(first) - curves.peak(second)
            bands = list(filter(curves.has, name.split("+"))) or name.split("+")
            return torch.stack([curves.peak(band) for band in bands]).mean(0)

        found = torch.stack(torch.broadcast_tensors(*(each(*map(variable, each.names)) for each in self.maps)))
        required = torch.tensor([each.required for each in self.maps])
        return found[required].prod(0) * (1 if required.all() else 1 - (1 - found[~required]).prod(0))

    def probability(self, measured: Tensor, **parameters: Tensor) -> Tensor:
        return measured if self.band is None else self.maps[0](measured - parameters["shift"])

    @property
    def reads_only_peak(self) -> bool:
        return self.band is not None

    @cached_property
    def _steps(self) -> Steps:
        return table_steps(self.maps[0].axes[0], self.maps[0].values, self.maps[0].holds_ends)

    def steps(self, **parameters: Tensor) -> Steps:
        return self._steps._replace(shift=parameters["shift"])


def read_detection(text: Text) -> dict[str, Map]:
    """The map of each band letter in a SEARCHEFF_PIPELINE file."""
    maps: dict[str, Map] = {}
    current = None
    for where, key, words in text.entries():
        if key in ("FILTER", "BAND"):
            if len(words) != 1 or maps.keys() & set(words[0]):
                raise SideError(f"{where}: name band letters that have no map yet, as in 'FILTER: g'.")
            current = Map(where, [])
            maps |= dict.fromkeys(words[0], current)
        elif key in ("SNR", "MAG"):
            if current is None or current.names not in ([], [key]):
                raise SideError(f"{where}: each run of {key} rows must follow a line such as 'FILTER: g'.")
            current.names = [key]
            current.add(where, words)
        elif key in ("FIELD", "FIELDLIST"):
            _whole_survey(where, words)
        elif key not in ("PHOTFLAG_DETECT", "PHOTFLAG_TRIGGER", "MAPNAME_DETECT", "ENDMAP", "NEWMJD_DIF"):
            cure = "Give such a file as `efficiency`." if key in ("NVAR", "VARNAMES") else _OWN_RULE
            raise SideError(f"{where}: {key[:40]} is not a key of a detection file that side reads. {cure}")
    if not maps:
        raise SideError(f"{text.name} holds no efficiency. It needs 'FILTER: g' and 'SNR:' rows.")
    for each in maps.values():
        each.finish()
    return maps


def _logic(where: str, text: str) -> tuple[int, list[frozenset[str]]]:
    if not (found := _LOGIC.fullmatch(text.strip())) or not 1 <= int(found[1]) <= 100:
        raise SideError(f"{where}: give a number of epochs and the bands that make one, as in '2 g+r+i+z'.")
    return int(found[1]), [frozenset(letters) for letters in found[2].split("+")]


class Detection(Rule):
    """A pipeline's trigger. Each point is detected with a probability that follows its true signal-to-noise ratio.

    Args:
        logic: Such as `3 gr+ri`, for three epochs that each have g and r, or r and i. Or a file of such lines by
            survey, of which `entry` names one. By default, that is the light curves' own survey.
        epoch: Detections within so many days count as one. It is SNANA's NEWMJD_DIF, which the file may also give.
    """

    def __init__(
        self, detection: Text, logic: Text | str, entry: str | None = None, epoch: float | None = None
    ) -> None:
        self.maps, self.entry = read_detection(detection), entry
        self.origin = logic.name if isinstance(logic, Text) else ""
        lines = logic.entries(False) if isinstance(logic, Text) else [(f"{KEY}.logic", "", str(logic).split())]
        self.logics = {key: (where, " ".join(words)) for where, key, words in lines}
        for key in self.logics.keys() & {"", str(entry).upper()}:  # other surveys' lines are not read
            _logic(*self.logics[key])
        own = [parse_number(" ".join(words), at, key) for at, key, words in detection.entries() if key == "NEWMJD_DIF"]
        self.epoch = number(f"{KEY}.epoch", [_EPOCH, *own][-1] if epoch is None else epoch, 0, 30)

    def _own_logic(self, curves: Candidates) -> tuple[int, list[frozenset[str]]]:
        for name in (self.entry,) if self.entry and self.origin else ("", *curves.survey_names):
            if (key := str(name).upper()) in self.logics:
                return _logic(*self.logics[key])
        raise SideError(
            f"{self.origin} has no line for {self.entry or curves.survey_names[0]}. Set {KEY}.entry to one of:"
            f" {', '.join(self.logics)}."
        )

    def _missed(self, letter: str, points: Points) -> Tensor:
        """ln of the chance that each point goes undetected."""
        own = self.maps[letter]
        found = own(points.true / points.error if own.names == ["SNR"] else magnitude(points.true))
        return (found.clamp(max=1 - 1e-7) * -points.real.float()).log1p()

    def measure(self, curves: Candidates) -> Tensor:
        epochs, masks = self._own_logic(curves)
        known = {letter for letter in set().union(*masks) if letter in self.maps and curves.has(letter)}
        if not (masks := [mask for mask in masks if mask <= known]):
            raise SideError(f"{KEY}.logic needs bands that are not both in the detection file and in the survey.")
        points = {letter: curves.points(letter) for letter in sorted(known)}
        mjd = torch.cat([own.mjd.where(own.real, torch.inf) for own in points.values()], -1)
        dates, order = mjd.sort(-1)
        starts = (dates.diff(dim=-1, prepend=dates[:, :1]) > self.epoch) & dates.isfinite()
        night = torch.empty_like(order).scatter_(-1, order, starts.cumsum(-1))
        member = torch.nn.functional.one_hot(night).float().split([own.real.shape[-1] for own in points.values()], 1)
        seen = {
            letter: -torch.einsum("...sk,skn->n...s", self._missed(letter, own), nights).expm1()
            for (letter, own), nights in zip(points.items(), member, strict=True)
        }
        nightly = _any_of(masks, seen)
        at_least = [torch.ones(()), *[torch.zeros(())] * epochs]
        for now in nightly:
            at_least[1:] = [more + now * (fewer - more) for fewer, more in itertools.pairwise(at_least)]
        return at_least[-1].clamp(0, 1)


def _any_of(masks: list[frozenset[str]], seen: dict[str, Tensor]) -> Tensor:
    """The chance that all the bands of some mask are detected, by conditioning on one band after another."""
    if not masks or not all(masks):
        return torch.tensor(float(bool(masks)))
    letter = min(masks[0])
    with_it = _any_of([mask - {letter} for mask in masks], seen)
    without = _any_of([mask for mask in masks if letter not in mask], seen)
    return without + seen[letter] * (with_it - without)
