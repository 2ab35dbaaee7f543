"""Progress bars that stay short in a log file."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(items: Iterable[Any] | None, label: str, **options: Any) -> tqdm:
    terminal = sys.stderr.isatty()
    pace = {"mininterval": 0.2} if terminal else {"mininterval": 30, "maxinterval": 60}
    return tqdm(items, desc=label, leave=not terminal, dynamic_ncols=True, **pace, **options)
