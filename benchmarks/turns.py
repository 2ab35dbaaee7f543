"""Timings that are compared are taken in turns, since a shared machine's speed drifts from one minute to the next.

This module needs only the standard library, so other packages' environments can import it.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

_TURNS, _SECONDS = 9, 1.0
_MARK = "measured: "


def turn(call: Callable[[], Any]) -> float:
    """The median seconds of a call, over about a second of them, without the first if there are several."""
    times: list[float] = []
    while sum(times) < _SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times)


def in_turns(timers: Mapping[Any, Callable[[], float]], turns: int = _TURNS) -> dict[Any, list[float]]:
    """What each timer gives in each of several rounds."""
    rounds = [[timer() for timer in timers.values()] for _ in range(turns)]
    return dict(zip(timers, map(list, zip(*rounds, strict=True)), strict=True))


def serve(facts: Mapping[str, Any], calls: Mapping[str, Callable[[], Any]]) -> None:
    """In a worker: print its facts, then time each call that is named on the standard input."""
    print(_MARK + json.dumps(facts), flush=True)
    for name in sys.stdin:
        print(_MARK + json.dumps(turn(calls[name.strip()])), flush=True)


class Worker(NamedTuple):
    """What another process has measured, and a way to have it take a turn at one of its calls."""

    facts: dict[str, Any]
    turn: Callable[[str], float]


@contextmanager
def worker(python: object, module: str, *arguments: object) -> Iterator[Worker]:
    """Start a module that calls `serve`."""
    command, pipe = list(map(str, (python, "-m", module, *arguments))), subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=Path(__file__).parents[1]) as process:

        def answer() -> Any:
            line = next((line for line in process.stdout if line.startswith(_MARK)), None)
            return sys.exit(f"{module} failed.") if line is None else json.loads(line.removeprefix(_MARK))

        def ask(name: str) -> float:
            print(name, file=process.stdin, flush=True)
            return answer()

        yield Worker(answer(), ask)
