"""The command line, before Hydra reads it: quoting what its grammar would refuse, and explaining unknown keys."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

from side.errors import SideError, suggest

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""Inside the package in a wheel, and beside it in a checkout."""

OLDER_KEYS = (
    *(f"network.{part}" for part in ("embedding", "summariser", "global_ratio", "local_ratio", "loss")),
    *(f"training.{key}" for key in ("focus", "large_survey", "correction", "soft_labels")),
)
"""The keys that only network=additive and network=paper have."""
TRAINING_KEYS = ("network", "training", "trainer", "truncation", "logger", "store", "score_surveys")
CUTS = ("exclude", "include", "exclude_samples", "exclude_bands", "wavelengths", "redshift", "need_masses", "sigma_pec")
"""The survey's keys that a refit applies to the stored light curves."""
REFIT_BLOCKS = ("priors", "survey.selection")
"""The blocks to which a refit may add keys without a plus sign."""
_OF_SURVEY = tuple(f"survey.{key}" for key in (*CUTS, "selection", "overrides"))
_CHANGEABLE = ("run", "seed", "trust", "false_alarm", "blind", "priors", "effects", *_OF_SURVEY)
_REFITS = {"refit": _CHANGEABLE, "distances": (*_CHANGEABLE, "nodes")}
"""The keys that each command without training takes."""
_NO_PHRASES = ("off", "no", "none", "n", "0", "on", "yes", "y", "1")
_LISTS = (
    "effects",
    "runs",
    "labels",
    "parameters",
    "logger.tags",
    *(f"survey.{key}" for key in ("exclude", "include", "exclude_samples", "exclude_bands", "bands")),
    *(f"survey.{key}" for key in ("add", "types", "reject_flags")),
)
_PATHS = (
    *("run", "resume", "reference", "population", "dir", "folder"),
    *("path", "overrides", "filters", "kcor", "covariance", "distances", "model", "alternatives"),
)
"""The last parts of keys whose values are paths."""
_OPEN = (
    "trainer",
    "network",
    "priors.bounds",
    "truncation.bounds",
    "mock.truth",
    "survey.visits",
    "survey.samples",
    "survey.selection",
    "simulator.instrument",
)
"""Blocks that may rightly take keys which their files lack."""


def under(key: str, blocks: Iterable[str]) -> bool:
    return any(key == block or key.startswith(f"{block}.") for block in blocks)


def key_of(text: str) -> str:
    return text.partition("=")[0].lstrip("+~").replace("/", ".")


def is_override(text: str) -> bool:
    return "=" in text and not text.startswith("-")


def admitting(arguments: list[str], blocks: Iterable[str]) -> list[str]:
    """The arguments, with keys in these blocks accepted whether or not the config has them yet."""
    inner = [text for text in arguments if "." in text.partition("=")[0] and is_override(text)]
    return [f"++{text}" if text in inner and under(text.partition("=")[0], blocks) else text for text in arguments]


def _parsed(text: str) -> Any:
    try:
        return OverridesParser.create().parse_override(text)
    except HydraException:
        return None


def _items(value: str) -> list[str]:
    """The parts between commas that are outside any brackets."""
    parts, depth = [""], 0
    for letter in value:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def _quoted(value: str) -> str:
    return value if _parsed(f"key={value}") and "," not in value else QuotedString(value, Quote.double).with_quotes()


def mended(text: str, sweeping: bool) -> str:
    """An argument as Hydra's grammar needs it, where what the user meant is clear."""
    key, _, value = text.partition("=")
    if not is_override(text) or value[:1] in ("'", '"', ""):
        return text
    parsed, is_path = _parsed(text), key_of(text).rpartition(".")[2] in _PATHS
    several = parsed is not None and parsed.is_sweep_override()
    if not sweeping and key_of(text) in _LISTS and (several or key == "effects") and value[0] != "[":
        return f"{key}=[{value}]"
    if parsed is not None and (sweeping or not several or not is_path):
        return text
    if value[0] == "[" and value[-1] == "]" and not (is_path and Path(value).exists()):
        return f"{key}=[{','.join(_quoted(item.strip()) for item in _items(value[1:-1]))}]"
    if value[0] in "[{" and not is_path:
        return text
    if several and not Path(value).exists() and key_of(text) == "survey.path":
        return f"{key}=[{value}]"
    return f"{key}={','.join(map(_quoted, _items(value))) if sweeping else _quoted(value)}"


def _keys(block: Any, prefix: str = "") -> Iterator[str]:
    for key, value in block.items() if isinstance(block, Mapping) else ():
        yield f"{prefix}{key}"
        yield from _keys(value, f"{prefix}{key}.")


def _offered() -> dict[str, list[str]]:
    """Each key that some option of a config group has, with those options."""
    found: dict[str, list[str]] = {}
    for file in sorted(CONF.glob("*/*.yaml")):
        group, content = file.parent.name, OmegaConf.to_container(OmegaConf.load(file))
        prefix = "" if file.read_text(encoding="utf-8").startswith("# @package _global_") else f"{group}."
        for key in _keys(content, prefix):
            found.setdefault(key, []).append(f"effects=[{file.stem}]" if group == "effects" else f"{group}={file.stem}")
    return found


def check_meanings(name: str, arguments: list[str]) -> None:
    """Refuse the arguments that Hydra would accept, but that cannot do what they seem to."""
    for text in filter(is_override, arguments):
        key, value = key_of(text), text.partition("=")[2].strip("'\"")
        if key.rpartition(".")[2] == "blind" and value.lower() in _NO_PHRASES:
            raise SideError(
                f"{key}={value} would be taken as a secret phrase. Give blind=false to lift the blinding, or a phrase"
                " of your own, as in blind=our-first-paper."
            )
        if name in _REFITS and not under(key, ("hydra", *_REFITS[name])):
            raise SideError(f"{key} cannot change in a refit, which takes {', '.join(_REFITS[name])}. Use side.train.")


def check_keys(name: str, arguments: list[str]) -> None:
    """Hydra's advice for any unknown key is to add it with a +, which for a misspelt one would silently do nothing."""
    if any(argument.startswith(("--config", "-c")) for argument in arguments):
        return  # the user's own files may define anything
    texts = [text for text in arguments if is_override(text)]
    groups = {str(path.relative_to(CONF)) for path in CONF.rglob("*") if path.is_dir()}
    roots = {"hydra", *groups, *(str(key) for file in CONF.glob("*.yaml") for key in OmegaConf.load(file))}
    for root in (re.split("[.@]", key_of(text))[0] for text in texts):
        if root not in roots:
            raise SideError(f"side.{name} has no config group or key {root!r}. {suggest(root, roots)}")

    plain = [text for text in texts if text[0] not in "+~" and text.partition("=")[0] not in groups]
    inner = [key_of(text) for text in plain if "." in key_of(text) and not text.startswith("hydra") and "@" not in text]
    if not inner:
        return
    shaping = [
        text for text in texts if (text not in plain or "={" in text) and not text.lstrip("+").startswith("hydra")
    ]
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            known = set(_keys(OmegaConf.to_container(compose(name, [_items(text)[0] for text in shaping]))))
    except HydraException:
        return  # Hydra is about to say why
    for key in (key for key in inner if key not in known and not key.rpartition(".")[2].isdigit()):
        offered, (block, _, leaf) = _offered(), key.rpartition(".")
        if key in offered:
            options = [option for option in offered[key] if not option.startswith("experiment")] or offered[key]
            raise SideError(f"{key} is a key of {' or '.join(options)}. Add that to the command.")
        while block and block not in known and block not in offered:
            block, _, leaf = block.rpartition(".")
        siblings = {
            other.removeprefix(f"{block}.") for other in {*known, *offered} if other.rpartition(".")[0] == block
        }
        if not siblings:
            raise SideError(f"{block} has no key {leaf} yet. Give it whole, as in '{block}={{{leaf}: VALUE}}'.")
        extra = f" If it is meant as a new one, write +{key}=VALUE." if under(key, _OPEN) else ""
        raise SideError(f"{block} has no key {leaf}. {suggest(leaf, siblings)}{extra}")
