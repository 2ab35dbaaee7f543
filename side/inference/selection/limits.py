"""The rules that read only a true peak magnitude, as smooth steps. Rules of the same shape are worked out together.

Far beyond its limit a logistic is exp((limit - m) / width), so a still brighter limit only multiplies it by a constant.
That constant is kept apart. The steps would otherwise fall to their floor, where they read no magnitude at all, and the
posterior would have a false peak there.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from side.inference.tiles import Tile
from side.priors.columns import stack
from side.simulator.sky import Sky
from side.summaries.measures import LEAST_CHANCE
from side.survey.selection.rules import Logistic, PeakRule, parameters_of
from side.survey.selection.steps import Steps

_BRIGHTEST, _TAIL = 0.7, 5.0
"""An SN is hardly ever so many magnitudes brighter than a typical one, and so many widths beyond its limit a logistic
is an exponential."""
_THRESHOLD: tuple[float, ...] = (0.0, 0.0, 0.0, 1.0)
"""The one sharp step at m = 0, which is of kind 0."""


class Efficiencies(NamedTuple):
    """The efficiency of each SN in a tile. One that has no rule has no steps, and is always kept.

    Attributes:
        steps: A row for each step of every kind of rule: that kind's number, and the step's place, blur and drop.
        kind: Each SN's kind, shape (SNe,).
        faint: Each SN's efficiency beyond its faintest step.
        shift: As in `Steps`, with shape (surveys, draws, SNe) or one that broadcasts to it. So are the next two.
        log_scale: ln of a factor on the whole efficiency.
    """

    steps: np.ndarray
    kind: Tensor
    faint: Tensor
    shift: Tensor
    scale: Tensor
    log_scale: Tensor


class Limits:
    """At most one such rule for each SN.

    Args:
        rows: The SNe of each rule, by the rule's place among all of the survey's rules.
        thresholds: Marks the SNe that are kept instead if their m is below zero.

    Attributes:
        rule_of: The place of each SN's rule, or -1.
    """

    def __init__(self, sky: Sky, rows: Mapping[int, Tensor], thresholds: Tensor | None = None) -> None:
        self.sky, size = sky, len(sky.survey)
        self._fixed = {
            f"{key} {number}": value.view(1, 1, 1)
            for number in rows
            for key, value in parameters_of(sky.rules[number], {}).items()
        }
        kinds: dict[object, list[int]] = defaultdict(list)
        for number in rows:
            kinds[Logistic if type(sky.rules[number]) is Logistic else number].append(number)
        self._kinds = list(kinds.values())
        self.rule_of, self._kind = torch.full((2, size), -1)
        self._faint, self._brightest, steps = torch.ones(size), torch.full((size,), -torch.inf), [_THRESHOLD]
        if thresholds is not None:
            self._kind[thresholds], self._faint[thresholds] = 0, 0
        for kind, numbers in enumerate(self._kinds, 1):
            own = self._steps(numbers, lambda key: torch.ones(()))
            steps += [(kind, *step) for step in zip(*(part.tolist() for part in own[:3]), strict=True)]
            for number in numbers:
                self.rule_of[rows[number]], self._kind[rows[number]] = number, kind
                self._faint[rows[number]] = own.faint + LEAST_CHANCE * bool(sky.free[number])
        self._table, self._column = np.array(steps), torch.zeros(size, dtype=torch.long)
        for column, number in enumerate(chain(*self._kinds), 1):
            self._column[rows[number]] = column
        for sample in sky.samples:
            for number in (n for n in kinds.get(Logistic, ()) if n in sample.rules and sky.free[n]):
                self._brightest[sample.rows] = sky.typical_peak(sky.rules[number].band, sample) - _BRIGHTEST  # type: ignore[attr-defined]

    def _steps(self, numbers: list[int], values: Callable[[str], Tensor]) -> Steps:
        rule = self.sky.rules[numbers[0]]
        assert isinstance(rule, PeakRule)
        return rule.steps(**{key: values(key) for key in rule.parameters})

    def efficiencies(self, tile: Tile) -> Efficiencies:
        """The efficiency of each SN in a tile, at the tile's values of the rules' parameters."""
        free, own = tile.free | self._fixed, tile.supernovae
        shifts, scales = [torch.zeros(*tile.shape, 1)], [torch.ones(*tile.shape, 1)]
        for numbers in self._kinds:
            steps = self._steps(numbers, partial(self._values, free, numbers))
            shifts.append(steps.shift.float().expand(*tile.shape, len(numbers)))
            scales.append(steps.scale.float().expand(*tile.shape, len(numbers)))
        shift, scale = (torch.cat(parts, -1).index_select(-1, self._column[own]) for parts in (shifts, scales))
        further = torch.sub(self._brightest[own] - shift, scale, alpha=_TAIL).clamp(min=0)
        return Efficiencies(self._table, self._kind[own], self._faint[own], shift + further, scale, -further / scale)

    def _values(self, free: Mapping[str, Tensor], numbers: list[int], key: str) -> Tensor:
        """One parameter of some rules, in a shape that broadcasts to (surveys, draws, rules)."""
        return stack(free, [self.sky.free[number].get(key, f"{key} {number}") for number in numbers])[..., 0, :]
