"""From `survey.selection` to rules."""

import copy
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from side.errors import SideError, choice, is_number, suggest
from side.survey.readers.text import read_lines
from side.survey.selection.rules import KEY, Cuts, Inferred, Logistic, Rule, SignalToNoise
from side.survey.selection.searcheff import Detection, Efficiency, Text

PUBLISHED: dict[str, dict[str, Any]] = {
    "foundation": {"band": "g", "limit": 16.40, "width": 0.44, "peak": "true"},
    "des": {"band": "i", "limit": 21.95, "width": 0.43, "peak": "true"},
    "ps1md": {
        "band": "r",
        "efficiency": [
            [19.25, 1], [19.5, 0.61], [20, 0.39], [20.5, 0.25], [21.5, 0.25], [21.75, 0.21], [22, 0.07], [22.5, 0.03],
            [23.25, 0],
        ],
        "shift": "Normal(0, 0.25)",
    },
}  # fmt: skip
"""Spectroscopic efficiencies. The logistics follow Foundation's and DES3YR's SNANA files in the SALTShaker repository.
PS1MD's is read off a figure of Scolnic et al. (2018), and is good to about 0.25 mag."""
_KINDS: dict[str, type[Rule]] = {
    "inferred": Inferred,
    "efficiency": Efficiency,
    "detection": Detection,
    "logic": Detection,
    "snr": SignalToNoise,
    **dict.fromkeys(("stretch", "colour"), Cuts),
    **dict.fromkeys(("limit", "width", "band"), Logistic),
}
"""The first of these keys that a rule has says which kind it is."""
Files = dict[str, list[str]]
"""The lines of each file that rules have read. A run stores them, and so outlives the files."""


def rules_of(option: Any, files: Files, survey: str = "") -> list[Rule]:
    """The rules of one `selection` option, which belongs to this survey of a joint sample, or else to all."""
    if option is None or option is False or option == "off":
        return []
    if isinstance(option, list | tuple):
        return [rule for part in option for rule in rules_of(part, files, survey)]
    if isinstance(option, str) and option in PUBLISHED:
        option = {"published": option}
    if option == "inferred":
        option = {"inferred": True}
    if isinstance(option, Mapping):
        own = dict(option)
        base = PUBLISHED[choice(f"{KEY}.published", own.pop("published"), PUBLISHED)] if "published" in own else {}
        survey = own.pop("survey", survey)
        rule = _build(base | own, files)
    elif isinstance(option, Rule):
        rule = copy.copy(option)
    else:
        raise SideError(
            f"{KEY}={option} is not a rule. Write '{KEY}={{band:r,limit:22,width:0.15}}', one of"
            f" {', '.join(PUBLISHED)} or inferred, a subclass of side.selection.Rule, or a list of those."
        )
    rule.survey = str(survey or rule.survey)
    return [rule]


def _build(options: dict[str, Any], files: Files) -> Rule:
    if (kind := next((kind for key, kind in _KINDS.items() if key in options), None)) is None:
        raise SideError(f"{KEY}={options} is not a rule. It needs one of the keys {', '.join(_KINDS)}.")
    known = inspect.signature(kind).parameters
    for key in options.keys() - known.keys():
        raise SideError(f"{KEY}: a rule of this kind has no key {key}. {suggest(key, [*known, 'survey'])}")
    if lacking := [key for key, own in known.items() if own.default is own.empty and options.get(key) is None]:
        raise SideError(f"{KEY}: this rule also needs {' and '.join(lacking)}.")
    for key in ("efficiency", "detection", "logic"):
        name = options.get(key)
        if name is None or (key == "efficiency" and isinstance(name, list | tuple)):
            continue
        name = str(name)
        if key == "logic" and name.split(" ")[0].isdecimal():
            continue
        if name not in files:
            files[name] = read_lines(Path(name).expanduser())
        options[key] = Text(name, files[name])
    return kind(**options)


def free_parameters(rules: tuple[Rule, ...]) -> list[dict[str, str]]:
    """For each rule, the name of the global that each of its parameters with a prior becomes."""
    taken: set[str] = set()
    found: list[dict[str, str]] = []
    for rule in rules:
        found.append({})
        for key in (key for key, value in rule.parameters.items() if not is_number(value)):
            name = f"{rule.survey or 'selection'}_{key}"
            found[-1][key] = name = f"{name}_{len(found)}" if name in taken else name
            taken.add(name)
    return found


def priors_of(rules: tuple[Rule, ...]) -> dict[str, Any]:
    pairs = zip(rules, free_parameters(rules), strict=True)
    return {name: rule.parameters[key] for rule, names in pairs for key, name in names.items()}
