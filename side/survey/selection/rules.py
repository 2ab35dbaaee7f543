"""Rules of selection. Each gives the probability that a survey keeps a light curve, and several multiply."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr

from side.errors import SideError, choice, integer, interval, is_number, number
from side.survey.lightcurve import ZERO_POINT
from side.survey.selection.candidates import Candidates
from side.survey.selection.steps import Steps, logistic_steps

KEY = "survey.selection"
_SHARPEST = 1e-3
"""The least width of a logistic, mag."""


class Rule:
    """A rule of selection. A subclass defines `measure`, and also `probability` if it has parameters.

    Attributes:
        parameters: By name, a number, or a prior as in `Priors`, which makes it a global.
        survey: The one survey of a joint sample that it applies to. By default, it applies to all.
        inferred: side chose its band and its priors, so its parameters are nuisances.
    """

    parameters: Mapping[str, Any] = MappingProxyType({})
    survey = ""
    inferred = False

    def measure(self, curves: Candidates) -> Tensor:
        """One number for each light curve, shape (..., SNe): whether it is kept, or the probability of that."""
        raise NotImplementedError

    def probability(self, measured: Tensor, **parameters: Tensor) -> Tensor:
        """The probability that a light curve is kept, from what `measure` gave.

        It must be smooth in every parameter that has a prior.
        """
        return measured


class PeakRule(Rule):
    """A rule that may depend on nothing but the true peak magnitude in one band. Its integral is then a closed form."""

    band: Any

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "steps" not in vars(cls) and {"measure", "probability"} & vars(cls).keys():
            cls.reads_only_peak = False  # type: ignore[assignment]  # the parent's steps do not describe this rule

    @property
    def reads_only_peak(self) -> bool:
        """Whether `measure` gives the true peak magnitude in `band`."""
        raise NotImplementedError

    def steps(self, **parameters: Tensor) -> Steps:
        """`probability` as a sum of smooth steps in that magnitude."""
        raise NotImplementedError


def magnitude(flux: Tensor) -> Tensor:
    """The magnitude of a FLUXCAL. A flux that is not positive gives a very faint one."""
    return ZERO_POINT - 2.5 * flux.clamp(min=1e-12).log10()


def setting(name: str, value: Any, low: float, high: float) -> Any:
    """A parameter as it is configured: a number in this range, or a prior."""
    return number(f"{KEY}.{name}", value, low, high) if is_number(value) or value is None else value


class Logistic(PeakRule):
    """A magnitude limit, which keeps an SN with the probability 1 / (1 + exp((m - limit) / width)).

    Args:
        peak: m is the brightest `measured` magnitude in the band, or the `true` one at B-band maximum.
    """

    def __init__(self, band: str, limit: Any, width: Any, peak: str | bool = "measured") -> None:
        self.band, self.peak = str(band), choice(f"{KEY}.peak", "true" if peak is True else peak, ("measured", "true"))
        self.parameters = {"limit": setting("limit", limit, 0, 40), "width": setting("width", width, 0, 10)}

    def measure(self, curves: Candidates) -> Tensor:
        if self.peak == "true":
            return curves.peak(self.band)
        return magnitude(curves.points(self.band).measured.amax(-1))

    def probability(self, measured: Tensor, **parameters: Tensor) -> Tensor:
        return ((parameters["limit"] - measured) / parameters["width"].clamp(min=_SHARPEST)).sigmoid()

    @property
    def reads_only_peak(self) -> bool:
        return self.peak == "true"

    def steps(self, **parameters: Tensor) -> Steps:
        return logistic_steps(parameters["limit"], parameters["width"].clamp(min=_SHARPEST))


class SignalToNoise(Rule):
    """At least `points` measurements above `snr`, in each of at least `filters` of the `bands`, or in all together."""

    def __init__(
        self, snr: float, points: int = 1, bands: Sequence[str] | str | None = None, filters: int | None = None
    ) -> None:
        self.snr, self.points = number(f"{KEY}.snr", snr, 0), integer(f"{KEY}.points", points)
        self.bands = [] if bands is None else list(map(str, bands if isinstance(bands, list | tuple) else [bands]))
        self.filters = None if filters is None else integer(f"{KEY}.filters", filters)

    def measure(self, curves: Candidates) -> Tensor:
        each = (curves.points(band) for band in self.bands or curves.bands)
        counts = torch.stack([(own.measured > self.snr * own.error).sum(-1) for own in each])
        return counts.sum(0) >= self.points if self.filters is None else (counts >= self.points).sum(0) >= self.filters


class Cuts(Rule):
    """Bounds on the fitted θ1 and on the fitted colour excess E(B-V), mag, under broad priors.

    Args:
        blur: For cuts that were made on another model's fit, the scatter of these two values about that model's.
    """

    def __init__(
        self,
        stretch: Sequence[float] | None = None,
        colour: Sequence[float] | None = None,
        blur: Sequence[float] = (0.0, 0.0),
    ) -> None:
        given = {"stretch": stretch, "colour": colour}
        self.ends = [(-math.inf, math.inf) if v is None else interval(f"{KEY}.{k}", v) for k, v in given.items()]
        if not isinstance(blur, Sequence) or len(blur) != 2:
            raise SideError(f"{KEY}.blur={blur} must be two numbers: for the stretch, and for the colour.")
        self.blur = [number(f"{KEY}.blur", value, 0) for value in blur]

    def measure(self, curves: Candidates) -> Tensor:
        (low, high), fitted = torch.tensor(self.ends).T, torch.stack(curves.fitted(), -1)
        if not any(self.blur):
            return ((low <= fitted) & (fitted <= high)).all(-1)
        blur = torch.tensor(self.blur).clamp(min=1e-9)
        return (ndtr((high - fitted) / blur) - ndtr((low - fitted) / blur)).prod(-1).nan_to_num(0.0)


class Inferred(Rule):
    """Stands for an inferred limit until `side.survey.limits` makes one. Without a `band`, that chooses one."""

    def __init__(self, inferred: bool = True, band: str | None = None) -> None:
        if inferred is not True:
            raise SideError(f"{KEY}: inferred={inferred} must be true. Leave the rule out if it is not wanted.")
        self.band = band


def parameters_of(rule: Rule, free: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """All of a rule's parameters: its fixed ones, and these values of the free ones."""
    fixed = {name: torch.tensor(float(value)) for name, value in rule.parameters.items() if is_number(value)}
    return fixed | dict(free)


def chance(rule: Rule, measured: Tensor, free: Mapping[str, Tensor]) -> Tensor:
    """A rule's probability, with its free parameters at these values."""
    found = rule.probability(measured, **parameters_of(rule, free))
    low, high = found.detach().aminmax()
    if not 0 <= low <= high <= 1 + 1e-5:
        raise SideError(f"{KEY}: {type(rule).__name__} gave {low:g} to {high:g}. It must give probabilities, or bools.")
    return found
