"""The error that a user can cure, and helpers for wording it."""

import difflib
import math
from collections.abc import Iterable, Sequence
from typing import Any


class SideError(Exception):
    """Bad input. The message names the file, line or config key, and the cure. Commands print no traceback."""


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to `name`."""
    names = sorted(known)
    text = str(name).lower()
    near = [n for n in names if n.lower() == text or n.lower().startswith(f"{text}_")]
    near += [n for n in difflib.get_close_matches(str(name), names, n=5, cutoff=0.5) if n not in near]
    return f"Did you mean {', '.join(near[:8])}?" if near else f"Known: {listing(names)}."


def listing(names: Sequence[str], most: int = 12) -> str:
    """Names joined by commas, with the rest counted."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def choice(key: str, value: Any, options: Iterable[str]) -> str:
    """`value`, if it is one of the options of the config key."""
    if not isinstance(value, str) or value not in options:
        raise SideError(f"{key}={value} is not an option. Choose from: {', '.join(options)}.")
    return value


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)


def number(key: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value`, if it is a finite number from `low` to `high`."""
    if not (is_number(value) and math.isfinite(value) and low <= value <= high):
        raise SideError(f"{key}={value} must be a number{_range(low, high)}.")
    return float(value)


def integer(key: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """`value`, if it is a whole number from `low` to `high`. 1e6 counts as one."""
    if not (is_number(value) and math.isfinite(value) and value == int(value) and low <= value <= high):
        raise SideError(f"{key}={value} must be a whole number{_range(low, high)}.")
    return int(value)


def interval(key: str, value: Any) -> tuple[float, float]:
    """`value` as (low, high), if it is a pair of numbers that encloses something."""
    if not isinstance(value, Sequence) or len(value) != 2 or not all(map(is_number, value)):
        raise SideError(f"{key}={value} must be two numbers, as in {key}=[low,high].")
    if not value[0] < value[1]:
        raise SideError(f"{key}={list(value)} is empty. Give [low,high] with low below high.")
    return float(value[0]), float(value[1])


def _range(low: float, high: float) -> str:
    if math.isfinite(high):
        return f" from {low:g} to {high:g}"
    return f" of at least {low:g}" if math.isfinite(low) else ""
