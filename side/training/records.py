"""rounds.json: what each round planned and found."""

import math
from pathlib import Path
from typing import Any, Protocol

from side.files import read_json, reading
from side.priors.population import Box

Record = dict[str, Any]
"""A round: its plan (`box`, `final`, `share` of the budget), its results, and the `next` plan."""


class Observer(Protocol):
    def rounds(self, records: list[Record]) -> None:
        """Called with all of the rounds so far, after each epoch and each round."""


def box_to_json(box: Box) -> dict[str, list[float | None]]:
    return {name: [None if math.isinf(end) else end for end in ends] for name, ends in box.items()}


def box_of(record: Record) -> Box:
    return {
        k: (-math.inf if low is None else low, math.inf if high is None else high)
        for k, (low, high) in record["box"].items()
    }


def read_rounds(folder: Path) -> list[Record]:
    if not (path := folder / "rounds.json").exists():
        return []
    with reading(path):
        return [record for record in read_json(path)["rounds"] if box_of(record) is not None and record["history"]]
