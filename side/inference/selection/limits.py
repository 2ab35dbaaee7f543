"""The rules that read only a true peak magnitude, as smooth steps. Rules of the same shape are worked out together.

Far beyond its limit a logistic is exp((limit - m) / width), so a still brighter limit only multiplies it by a constant.
That constant is kept apart. The steps would otherwise fall to their floor, where they read no magnitude at all, and the
posterior would have a false peak there.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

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


class Limits:
    """At most one such rule for each SN.

    Args:
        rows: The SNe of each rule, by the rule's place among all of the survey's rules.

    Attributes:
        rule_of: The place of each SN's rule, or -1.
    """

    def __init__(self, sky: Sky, rows: Mapping[int, Tensor]) -> None:
        self.sky, self.rule_of = sky, torch.full((len(sky.survey),), -1)
        self._groups: dict[object, list[int]] = defaultdict(list)
        for number, own in rows.items():
            self.rule_of[own] = number
            self._groups[Logistic if type(sky.rules[number]) is Logistic else number].append(number)
        self._typical = torch.zeros(len(sky.survey))
        for sample in sky.samples:
            for number in (n for n in self._groups.get(Logistic, ()) if n in sample.rules and sky.free[n]):
                self._typical[sample.rows] = sky.typical_peak(sky.rules[number].band, sample)  # type: ignore[attr-defined]
        self._fixed = {
            f"{key} {number}": value.view(1, 1, 1)
            for number in rows
            for key, value in parameters_of(sky.rules[number], {}).items()
        }

    def steps(self, tile: Tile) -> Iterator[tuple[Tensor, Steps]]:
        """The places of some SNe in a tile, with their steps. Places and blurs have shape (steps, ..., SNe)."""
        rule_of, free = self.rule_of[tile.supernovae], self.sky.free
        for numbers in self._groups.values():
            own, member = (rule_of[:, None] == torch.tensor(numbers)).nonzero().T
            if len(own):
                rule = self.sky.rules[numbers[0]]
                assert isinstance(rule, PeakRule)
                values = {key: self._values(key, numbers, tile) for key in rule.parameters}
                found, log_scale = rule.steps(**values), torch.zeros(())
                place, blur = (p.float().view(*[1] * (4 - p.ndim), *p.shape).movedim(-1, 0) for p in found[:2])
                place, blur = (p if p.shape[-1] == 1 else p.index_select(-1, member) for p in (place, blur))
                least = torch.tensor([LEAST_CHANCE * bool(free[number]) for number in numbers])[member]
                if type(rule) is Logistic and least.any():
                    width = values["width"].float()[..., member]
                    further = (self._typical[tile.supernovae][own] - _BRIGHTEST - _TAIL * width - place[0]).clamp(min=0)
                    place, log_scale = place + further, -further / width
                yield own, Steps(place, blur, found.drop.float(), found.faint + least, log_scale)

    def _values(self, key: str, numbers: list[int], tile: Tile) -> Tensor:
        """One parameter of some rules, in a shape that broadcasts to (surveys, draws, rules)."""
        names = [self.sky.free[number].get(key, f"{key} {number}") for number in numbers]
        return stack(tile.free | self._fixed, names)[..., 0, :]
