"""side: simulation-based inference on Type Ia supernova light curves."""

import os
import sys

# `python -m` looks for modules in the working folder first. If that is a run, they may be a stranger's.
if os.path.isfile("run.json") and os.path.isfile("config.yaml") and "trust=true" not in map(str.lower, sys.argv):
    sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != os.path.realpath(".")]

from typing import Any

from side import former
from side.errors import SideError

former.install()

__all__ = ["SideError", "load_run"]


def __getattr__(name: str) -> Any:
    """Import torch only when it is needed, so that commands start at once."""
    if name == "load_run":
        from side.runs.run import load_run

        return load_run
    raise AttributeError(f"module 'side' has no attribute {name!r}")
