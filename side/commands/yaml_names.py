"""Keeps a name such as 010005 as text in a config file. YAML 1.1, which OmegaConf reads, takes it for an octal
number."""

import functools
import re
from typing import Any

import yaml
from omegaconf import _utils

_original = _utils.get_yaml_loader


def _whole_number(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> int | str:
    return node.value if re.fullmatch(r"0\d+|\d+(:\d+)+", node.value) else loader.construct_yaml_int(node)


@functools.wraps(_original)
def _loader(*args: Any, **options: Any) -> Any:
    loader = _original(*args, **options)
    loader.add_constructor("tag:yaml.org,2002:int", _whole_number)
    return loader


def keep_names_as_text() -> None:
    """Make config files agree with the command line. OmegaConf has no public way to change its loader."""
    _utils.get_yaml_loader = _loader
