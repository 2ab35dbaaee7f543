"""A fact of each SN as columns of a regression: as a slope, a step or categories, with its errors and its gaps.

A measured value x̂ with the error σ stands for the distribution p(x | x̂) ∝ N(x̂; x, σ²) p(x) of the true one. p(x) is
the sample's own, with the errors taken out. A missing value stands for p(x) itself. A slope then acts on the mean of
that distribution, and a step on the probability of its upper side, so errors dilute neither.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from side.errors import SideError, is_number, listing, number, suggest
from side.survey import Survey
from side.survey.covariates import errors_of, fact_names, values_of

_OPTIONS = ("fact", "step", "categories", "error", "pivot", "prior")
_CELLS, _ROUNDS = 256, 60
"""p(x) is a histogram of so many cells, after so many steps of expectation-maximisation from a normal. Further steps
would only break it into spikes."""
_MOST_CATEGORIES = 20
_CERTAIN = 1e-3
"""A step is taken as known if every SN's side is at least this near to certain."""


class Design(NamedTuple):
    """What a fact gives a regression.

    Attributes:
        columns: Shape (SNe, labels). A step is -1/2 below and +1/2 above, on average over what is not known.
        covariance: Of the columns, shape (SNe, labels, labels), or None if they are exact.
        chance: For a step whose side is uncertain, each SN's probability of lying above it.
    """

    columns: np.ndarray
    covariance: np.ndarray | None = None
    chance: np.ndarray | None = None


@dataclass
class Fact:
    """One entry of a list of facts in the config. The first survey settles its pivot, categories and distribution.

    Attributes:
        key: The place of the fact in the config, for errors.
        step: The value from which an SN is on the upper side, or `median`. None makes it a slope.
        categories: Take numbers as the names of categories, as text always is.
        error: The column of its errors, or one error for all. `auto` takes NAME_err if there is one, and None no error.
        pivot: Where a slope adds nothing. By default it is the sample's mean, rounded.
        prior: The prior of each coefficient.
        labels: The end of each coefficient's name.
        unit: The fact's deviation for a slope, and otherwise 1. A default prior is per this much.
    """

    key: str
    name: str
    step: float | str | None = None
    categories: bool = False
    error: str | float | None = "auto"
    pivot: float | None = None
    prior: Any = None
    labels: list[str] = field(default_factory=list)
    unit: float = 1.0
    _shares: dict[str, float] = field(default_factory=dict)
    _edges: np.ndarray = field(default_factory=lambda: np.empty(0))
    _mass: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def all_of(cls, key: str, entries: Any) -> list["Fact"]:
        """From a name, a mapping such as {fact: host_logmass, step: 10}, or a list of those."""
        found = []
        for entry in () if entries is None else entries if isinstance(entries, list | tuple) else [entries]:
            options = dict(entry) if isinstance(entry, Mapping) else {"fact": entry}
            for option in options.keys() - {*_OPTIONS}:
                raise SideError(f"{key}: {option} is not an option of a fact. {suggest(str(option), _OPTIONS)}")
            if not isinstance(name := options.pop("fact", None), str):
                raise SideError(f"{key} must list columns by name, as in [age] or [{{fact:host_logmass,step:10}}].")
            for option in ("step", "pivot", "error"):
                value = options.get(option)
                if (
                    value is not None
                    and (option, value) != ("step", "median")
                    and (option != "error" or is_number(value))
                ):
                    options[option] = number(f"{key}.{option}", value, 0 if option == "error" else -np.inf)
            found.append(cls(key, name, **options))
        return found

    @property
    def switch(self) -> str:
        """The name of the unknown that says which side of the step an SN is on."""
        return _identifier(f"{self.name}_above_{self.step:g}")

    def design(self, survey: Survey) -> Design:
        values = values_of(survey, self.name)
        if not self.labels:
            self._settle(survey, values)
        if lacking := [snid for snid, value in zip(survey.snids, values, strict=True) if value is None]:
            note = f"{len(lacking)} SNe have no {self.name}, and are averaged over the others': {listing(lacking, 5)}"
            if not survey.photometric.any() or len(set(survey.snids)) == len(survey):
                survey.journal.notes += [note] * (note not in survey.journal.notes)
        if self._shares:
            return self._by_category(survey, values)
        x, error = self._numbers(survey, values)
        exact, weights = error == 0, self._posterior(x[error > 0], error[error > 0])
        if self.step is None:
            centres, mean, variance = (self._edges[1:] + self._edges[:-1]) / 2, x.copy(), np.zeros(len(x))
            mean[~exact] = weights @ centres
            variance[~exact] = (weights @ centres**2 - mean[~exact] ** 2).clip(min=0)
            return Design((mean - self.pivot)[:, None], None if exact.all() else variance[:, None, None])
        chance = (x >= self.step).astype(float)
        chance[~exact] = weights @ (self._edges[:-1] >= self.step)
        return Design(
            chance[:, None] - 0.5, None, chance if (np.minimum(chance, 1 - chance) > _CERTAIN).any() else None
        )

    def _numbers(self, survey: Survey, values: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Each SN's value and error. One that has no value has an infinite error."""
        for snid, value in zip(survey.snids, values, strict=True):
            if isinstance(value, str):
                raise SideError(
                    f"{self.key}: the {self.name} of {snid} is {value!r}, which is no number. Mend it, leave it blank,"
                    f" or write {{fact:{self.name},categories:true}}."
                )
        x = np.array(values, dtype=float)
        error = errors_of(survey, self.name, self.error, self.key)
        return np.nan_to_num(x), np.where(np.isnan(x), np.inf, error)

    def _settle(self, survey: Survey, values: list[Any]) -> None:
        known = [value for value in values if value is not None]
        if not known:
            raise SideError(
                f"{self.key}: no SN has the fact {self.name}. Give it as a column of the files or of survey.overrides."
                f" {suggest(self.name, fact_names(survey))}"
            )
        if len(set(known)) == 1:
            raise SideError(f"{self.key}: every SN has {self.name} = {known[0]}, so nothing can depend on it.")
        if self.categories or all(isinstance(value, str) for value in known):
            self._settle_categories(known)
            return
        x, error = self._numbers(survey, values)
        x, error = x[np.isfinite(error)], error[np.isfinite(error)]
        spread = np.sqrt(max(x.var() - np.median(error) ** 2, x.var() / 25))
        self._edges = np.linspace(x.min() - spread / 4, x.max() + spread / 4, _CELLS + 1)
        if self.step is not None:
            self.step = float(np.median(x) if self.step == "median" else self.step)
            if not x.min() < self.step <= x.max():
                raise SideError(f"{self.key}: every {self.name} is on one side of the step at {self.step:g}. Move it.")
            self._edges += self.step - self._edges[np.searchsorted(self._edges, self.step)]
            self._edges[np.abs(self._edges - self.step).argmin()] = self.step
        self._mass = np.diff(ndtr((self._edges - x.mean()) / spread)) + 1e-9
        likelihood = self._likelihood(x, error)
        for _ in range(_ROUNDS):
            self._mass = self._mass * (likelihood.T @ (1 / (likelihood @ self._mass))) / len(x)
        self.labels = [_identifier(self.name) + ("" if self.step is None else "_step")]
        if self.step is None:
            digits = 1 - int(np.floor(np.log10(spread)))
            self.unit = round(float(spread), digits)
            self.pivot = round(float(x.mean()), digits - 1) if self.pivot is None else self.pivot

    def _likelihood(self, x: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Of each cell, shape (SNe, cells), up to each SN's own factor."""
        deviates = (self._edges - x[:, None]) / error.clip(1e-9 * np.ptp(self._edges), 1e3 * np.ptp(self._edges))[
            :, None
        ]
        return np.diff(ndtr(deviates)) + 1e-300

    def _posterior(self, x: np.ndarray, error: np.ndarray) -> np.ndarray:
        weights = self._likelihood(np.where(np.isfinite(error), x, self._edges.mean()), error) * (self._mass + 1e-12)
        return weights / weights.sum(1, keepdims=True)

    def _settle_categories(self, known: list[Any]) -> None:
        counts = Counter(map(_category, known))
        if self.step is not None:
            raise SideError(f"{self.key}: {self.name} is a category, so it can have no step. Leave the step out.")
        if len(counts) > _MOST_CATEGORIES:
            raise SideError(
                f"{self.key}: {self.name} has {len(counts)} different values, such as {listing(list(counts), 3)}. Join"
                f" them into at most {_MOST_CATEGORIES} categories, or give numbers."
            )
        self._shares = {name: count / len(known) for name, count in counts.most_common()}
        self.labels = [_identifier(f"{self.name}_{name}") for name in list(self._shares)[1:]]
        if len(set(self.labels)) < len(self.labels):
            raise SideError(
                f"{self.key}: the categories {listing(list(counts))} differ only in punctuation. Rename them."
            )

    def _by_category(self, survey: Survey, values: list[Any]) -> Design:
        """Each category is measured from the commonest."""
        names, shares = list(self._shares), np.array(list(self._shares.values()))
        given = [None if value is None else _category(value) for value in values]
        if new := sorted({*given} - {None, *names}):  # type: ignore[type-var]
            text = f"The {self.name} {listing(new)} is not among the model's {listing(names)}, and counts as missing."  # type: ignore[arg-type]
            survey.journal.warnings += [text] * (text not in survey.journal.warnings)
        columns = np.array([np.eye(len(names))[names.index(own)] if own in names else shares for own in given])[:, 1:]
        covariance = columns[:, :, None] * (np.eye(len(self.labels)) - columns[:, None])
        return Design(columns, covariance if covariance.any() else None)

    def describe(self) -> str:
        """What its coefficients are measured from, in words."""
        if self._shares:
            return f"{self.name} is measured from its commonest category, {next(iter(self._shares))}"
        return f"{self.name} has its " + (f"pivot at {self.pivot:g}" if self.step is None else f"step at {self.step:g}")


def _category(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _identifier(text: str) -> str:
    """Text as part of a global's name, which a command line and a table can hold."""
    return re.sub(r"\W+", "_", re.sub(r"(?<=\d)\.(?=\d)", "p", re.sub(r"(?<=_)-(?=\d)", "m", text)), flags=re.ASCII)
