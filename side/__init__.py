"""side: simulation-based inference on Type Ia supernova light curves."""

from typing import Any

from side.errors import SideError
from side.runs import names

names.install()

__all__ = ["SideError", "load_run"]


def __getattr__(name: str) -> Any:
    """Import torch only when it is needed, so that commands start at once."""
    if name == "load_run":
        from side.runs.run import load_run

        return load_run
    raise AttributeError(f"module 'side' has no attribute {name!r}")
