"""How far some alternatives to an analysis move its results, and how far chance alone would."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

Estimate = tuple[float, float]
"""A global's value and its standard error."""


class Shift(NamedTuple):
    """One global under one alternative.

    Attributes:
        value: The run's own mean, plus `shift`.
        error: Its standard error under the alternative.
        chance: The standard deviation of the shift if both analyses are right. Where one has a part of the other's data
            or of its freedom, their difference has the difference of their variances (Hausman 1978).
    """

    value: float
    error: float
    shift: float
    chance: float


@dataclass(frozen=True)
class Alternatives:
    """Some globals' results in a run, and under each alternative to it.

    Attributes:
        baseline: The run's own posterior means and deviations.
        shifts: By the alternative's label, and then by the global. One that fixes a global lacks it.
        blind: The values, but not the shifts, hold the run's secret offset.
    """

    baseline: dict[str, Estimate]
    shifts: dict[str, dict[str, Shift]]
    blind: bool = False

    def rows(self) -> list[list[str | float]]:
        """The rows of alternatives.csv, with the run itself first."""
        whole = {"the run": {name: Shift(*own, 0.0, 0.0) for name, own in self.baseline.items()}} | self.shifts
        return [[label, name, *shift] for label, own in whole.items() for name, shift in own.items()]


def shifts_between(
    baseline: Mapping[str, Estimate], before: Mapping[str, Estimate], after: Mapping[str, Estimate]
) -> dict[str, Shift]:
    """Apply to a run's `baseline` the change between two estimates that were made by one method."""
    found = {}
    for name in (name for name in baseline if name in after):
        (mean, width), shift = baseline[name], after[name][0] - before[name][0]
        error = width * after[name][1] / before[name][1]
        found[name] = Shift(mean + shift, error, shift, math.sqrt(abs(error**2 - width**2)))
    return found
