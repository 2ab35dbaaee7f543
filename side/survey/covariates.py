"""Looks up a fact of a survey's SNe by name, with its errors."""

import numpy as np

from side.errors import SideError, suggest
from side.survey.readers.columns import ALIASES, plain_label, quantity
from side.survey.survey import Survey

_OWN = ("z", "z_c", "host_logmass", "mwebv", "ra", "dec", "sn_type", "host")
"""The fields of a `LightCurve` that may serve as facts too."""


def _own_field(name: str) -> str | None:
    known = quantity(name)
    return known[0] if known and known[0] in _OWN else name if name in _OWN else None


def values_of(survey: Survey, name: str) -> list[float | str | None]:
    """Each SN's value of a fact, or None where it is missing. The fact `survey` is the first survey that saw it."""
    if name == "survey":
        return survey.first_samples.tolist()
    if own := _own_field(name):
        return [None if (value := getattr(curve, own)) == "" else value for curve in survey.curves]
    return [curve.facts.get(plain_label(name)) for curve in survey.curves]


def errors_of(survey: Survey, name: str, error: str | float | None, key: str) -> np.ndarray:
    """Each SN's standard error of a fact: from a named column, from NAME_err or e_NAME with `auto`, or one for all.

    An SN that has a value but no error of its own takes the median of the others'.
    """
    if not isinstance(error, str):
        return np.full(len(survey), error or 0.0)
    own = _own_field(name)
    stems = [plain_label(name), *(ALIASES[own].split() if own == "host_logmass" else ())]
    labels = [f"{start}{stem}{end}" for stem in stems for start, end in (("", "err"), ("", "error"), ("e", ""))]
    labels = labels if error == "auto" else [plain_label(error)]
    found = [next((c.facts[label] for label in labels if label in c.facts), np.nan) for c in survey.curves]
    for snid, value in zip(survey.snids, found, strict=True):
        if isinstance(value, str) or value < 0:
            raise SideError(f"{key}: the error of {snid}'s {name} is {value!r}. Give a number from zero up, or none.")
    errors = np.array(found, dtype=float)
    if not np.isnan(errors).all():
        return np.nan_to_num(errors, nan=float(np.nanmedian(errors)))
    if error != "auto" and any(value is not None for value in values_of(survey, name)):
        raise SideError(f"{key}: no SN has the column {error}. {suggest(error, fact_names(survey))}")
    return np.zeros(len(survey))


def fact_names(survey: Survey) -> list[str]:
    """Every fact that some SN has."""
    return ["survey", *_OWN, *dict.fromkeys(name for curve in survey.curves for name in curve.facts)]
