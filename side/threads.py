"""Threads that each take whole SNe.

torch would split every small product between the cores, whose caches then trade the same numbers back and forth. Its
threads also wait for each other by spinning, which is many times slower as soon as another process wants a core.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import Barrier, local
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from side.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST = 8
"""More threads would mostly wait for Python's lock."""
_held = local()


def cores() -> int:
    """How many threads torch would use here, but for `one_core`."""
    return min(getattr(_held, "cores", 0) or torch.get_num_threads(), _MOST)


@contextmanager
def one_core() -> Iterator[None]:
    """Keep each operation of torch, NumPy and SciPy on one core. `in_threads` still uses them all."""
    usual, before = torch.get_num_threads(), getattr(_held, "cores", 0)
    _held.cores = cores()
    torch.set_num_threads(1)
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(usual)
        _held.cores = before


def keep_to_one_core() -> None:
    """For a worker process, whose fellows use the other cores."""
    torch.set_num_threads(1)
    _libraries().limit(limits=1, user_api="blas")
    _held.cores = 1


@cache
def _libraries() -> ThreadpoolController:
    """NumPy's and SciPy's own libraries of linear algebra, which would also start a thread for each core."""
    import_module("scipy.linalg")
    return ThreadpoolController()


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], label: str = "") -> list[Result]:
    """The work on each item, shared between the cores, without gradients. A label shows progress if it is slow."""
    run = map if len(items) == 1 or cores() == 1 else _pool(cores(), os.getpid()).map
    results = run(torch.no_grad()(work), items)
    return list(progress(results, label, total=len(items)) if label else results)


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Workers in which torch uses one core. A forked process needs its own."""
    pool, barrier, usual = ThreadPoolExecutor(size), Barrier(size), torch.get_num_threads()

    def start(_: int) -> None:
        torch.get_num_threads()  # a thread's first call takes the process's setting, and would undo ours
        torch.set_num_threads(1)
        barrier.wait()

    list(pool.map(start, range(size)))
    torch.set_num_threads(usual)  # the workers also changed what later threads would start with
    return pool
