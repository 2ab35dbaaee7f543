"""The rules that read only a true peak magnitude, as smooth steps. Rules of the same shape are worked out together."""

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
            alike = type(sky.rules[number]) is Logistic
            self._groups[tuple(sky.free[number]) if alike else number].append(number)

    def steps(self, tile: Tile) -> Iterator[tuple[Tensor, Steps]]:
        """The places of some SNe in a tile, with their steps. Places and blurs have shape (steps, ..., SNe)."""
        rule_of = self.rule_of[tile.supernovae]
        for numbers in self._groups.values():
            own, member = (rule_of[:, None] == torch.tensor(numbers)).nonzero().T
            if len(own):
                rule, free = self.sky.rules[numbers[0]], self.sky.free[numbers[0]]
                assert isinstance(rule, PeakRule)
                fixed = [parameters_of(self.sky.rules[number], {}) for number in numbers]
                values = {key: torch.stack([each[key] for each in fixed]) for key in fixed[0]}
                values |= {k: stack(tile.free, [self.sky.free[n][k] for n in numbers])[..., 0, :] for k in free}
                found = rule.steps(**values)
                place, blur = (
                    part.float().view(*[1] * (4 - part.ndim), *part.shape).movedim(-1, 0) for part in found[:2]
                )
                place, blur = (part if part.shape[-1] == 1 else part.index_select(-1, member) for part in (place, blur))
                yield own, Steps(place, blur, found.drop.float(), found.faint + LEAST_CHANCE * bool(free))
