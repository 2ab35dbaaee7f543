"""Progress bars that appear only for slow work, and stay short in a log file."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0
"""Work that ends sooner than this shows no bar."""
_silent = False


def silence() -> None:
    """Show no more bars in this process. A worker's would overwrite those of its parent."""
    global _silent
    _silent = True


def progress(items: Iterable[Any] | None, label: str, **options: Any) -> tqdm:
    """A tqdm bar. An empty label shows none."""
    terminal = sys.stderr.isatty()
    pace = {"mininterval": 0.2} if terminal else {"mininterval": 10, "maxinterval": 30}
    settings = {"disable": _silent or not label, "delay": _QUIET_SECONDS, "miniters": 0, **pace, **options}
    return tqdm(items, desc=label, leave=not terminal, dynamic_ncols=True, **settings)
