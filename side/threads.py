"""Threads that each take whole SNe.

torch would split every small product between the cores, whose caches then trade the same numbers back and forth.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Barrier
from typing import TypeVar

import torch

Item = TypeVar("Item")


def in_threads(work: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Do the work on each item in a thread of its own, without gradients. A single item stays in this thread."""
    run = map if len(items) == 1 else _pool(len(items), os.getpid()).map
    list(run(torch.no_grad()(work), items))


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
