"""side: simulation-based inference on Type Ia supernova light curves."""

import os
import sys

# `python -m` looks for modules in the working folder first. If that is a run, they may be a stranger's.
if os.path.isfile("run.json") and os.path.isfile("config.yaml") and "trust=true" not in map(str.lower, sys.argv):
    sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != os.path.realpath(".")]

from importlib import import_module
from typing import Any

from side import former
from side.errors import SideError

former.install()

_FUNCTIONS = {
    "load_run": "side.runs.run",
    "fit_light_curves": "side.commands.fitting",
    "compare_runs": "side.runs.comparing",
    **dict.fromkeys(("inspect_survey", "simulate_survey", "forecast_errors", "train_run", "refit_run"), "side.api"),
    **dict.fromkeys(("export_distances", "apply_run", "validate_run", "run_mcmc", "train_sed"), "side.api"),
    "try_alternatives": "side.api",
}
__all__ = ["SideError", *_FUNCTIONS]


def __getattr__(name: str) -> Any:
    """Import torch only when it is needed, so that commands start at once."""
    if name not in _FUNCTIONS:
        raise AttributeError(f"module 'side' has no attribute {name!r}")
    return getattr(import_module(_FUNCTIONS[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_FUNCTIONS})
