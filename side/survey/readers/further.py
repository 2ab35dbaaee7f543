"""Further facts of each SN, such as its host's age: any column or header key that side has no other use for."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

from side.survey.readers.columns import is_probability, plain_label, quantity

Facts = dict[str, float | str]
_BLANK = ("", "-", "--", "...", "?", "nan", "na", "n/a", "null", "none", "unknown", "void")
_UNKNOWN = (-99.0, -999.0, -9999.0)
_SNANA_UNKNOWN = (-9.0, 99.0, 999.0, *_UNKNOWN)
_NO_FACT = re.compile(
    r"n(obs|var|epoch)|varlist|filters|ptrobs.*|end.*|survey|snanaversion|errorsfinal|sim(?!hostlib).*"
)
"""SNANA's keys that describe the file, and the truths of its simulations."""


def further_facts(pairs: Iterable[tuple[str, object]], snana: bool = False) -> Facts:
    """The facts among labels and their values, by label in lower case and without punctuation.

    Blanks and marks such as -999 are missing values, as is -9 in SNANA's files. `1.2 +- 0.3` gives a value and its
    error.
    """
    found: Facts = {}
    for label, raw in pairs:
        if not (key := _key(label, snana)):
            continue
        texts = [text.strip() for text in re.split(r"\+/?-|±", str(raw), maxsplit=1)]
        for name, text in zip((key, f"{key}err"), texts, strict=False):
            if (value := _value(text, snana)) is not None and not quantity(name):
                found.setdefault(name, value)
    return found


@lru_cache(maxsize=4096)
def _key(label: str, snana: bool) -> str:
    """A label as the key of a fact. It is empty if the label names none."""
    key = plain_label(label).removeprefix("private")
    return "" if is_probability(label) or (snana and _NO_FACT.fullmatch(key)) else key


def _value(text: str, snana: bool) -> float | str | None:
    if text.lower() in _BLANK:
        return None
    try:
        value = float(text.split()[0] if snana else text)
    except ValueError:
        return text
    return value if math.isfinite(value) and value not in (_SNANA_UNKNOWN if snana else _UNKNOWN) else None
