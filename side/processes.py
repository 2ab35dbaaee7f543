"""Processes that share one piece of work between the cores.

Work that is made of many small tensors spends most of its time in Python, where threads must take turns. A forked
process has its own Python, and inherits the work with all of its data, so only the items and the results are sent.
Where forking is not safe, the work is done in this process, with the same results.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import torch

from side.errors import SideError
from side.progress import progress, silence
from side.threads import cores, in_threads, keep_to_one_core

Item = TypeVar("Item")
Result = TypeVar("Result")
_WORTH_FORKING = 0.5
"""Repeated work moves to processes once it has taken so many seconds. Forking takes about a tenth of one."""
_work: Callable[[Any], Any]
"""In a worker, the work that it was forked for."""


def in_processes(work: Callable[[Item], Result], items: Sequence[Item], label: str = "") -> list[Result]:
    """The work on each item, where each takes seconds. It must seed any random numbers that it draws."""
    if len(items) < 2 or not _can_fork():
        return [work(item) for item in progress(items, label)]
    with _Pool(lambda place: work(items[place]), min(cores(), len(items))) as pool:
        return list(progress(pool.results(range(len(items))), label, total=len(items)))


class Repeated(Generic[Item, Result]):
    """Work that is asked for again and again, such as a likelihood's. It must draw no random numbers.

    It starts in threads, and moves to processes once it has proved costly. Only the latest such work keeps its
    processes.
    """

    _latest: "tuple[object, _Pool] | None" = None

    def __init__(self) -> None:
        self._seconds, self._token = 0.0, object()

    def __call__(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The work on each item. It must be the same work in every call."""
        if len(items) < 2 or self._seconds < _WORTH_FORKING or not _can_fork():
            started, found = time.perf_counter(), in_threads(work, items)
            self._seconds += time.perf_counter() - started
            return found
        if Repeated._latest is None or Repeated._latest[0] is not self._token:
            Repeated._release()
            Repeated._latest = self._token, _Pool(work, cores())
        try:
            return list(Repeated._latest[1].results(items))
        except BaseException:
            Repeated._release()
            raise

    @staticmethod
    def _release() -> None:
        if Repeated._latest is not None:
            (_, pool), Repeated._latest = Repeated._latest, None
            pool.close()


def _can_fork() -> bool:
    """Other systems' libraries, and torch's autograd beside a GPU, do not survive a fork."""
    return (
        cores() > 1
        and sys.platform == "linux"
        and not torch.accelerator.is_available()
        and not multiprocessing.current_process().daemon
        and threading.current_thread() is threading.main_thread()
    )


class _Pool:
    """Forked workers. Tensors travel as plain pickles, since torch's own way opens a file for each."""

    def __init__(self, work: Callable[[Any], Any], size: int) -> None:
        context = multiprocessing.get_context("fork")
        self._executor = ProcessPoolExecutor(size, context, _start, (work, os.getpid()))

    def results(self, items: Sequence[Any]) -> Iterator[Any]:
        with _forking():
            futures = [self._executor.submit(_run, pickle.dumps(item)) for item in items]
        try:
            for future in futures:
                yield pickle.loads(future.result())
        except BrokenProcessPool:
            raise SideError(
                "A worker process was killed, most likely for lack of memory. Set OMP_NUM_THREADS=1 to work in one"
                " process, or use a machine with more memory."
            ) from None

    def close(self) -> None:
        for process in list(self._executor._processes.values()):
            process.kill()  # after an interrupt, a worker may have minutes of work left
        self._executor.shutdown(cancel_futures=True)

    def __enter__(self) -> "_Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@contextmanager
def _forking() -> Iterator[None]:
    """Python warns of forking beside threads. Ours are idle then, and a worker starts none of torch's."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
        yield


def _start(work: Callable[[Any], Any], parent: int) -> None:
    global _work
    _work = work
    keep_to_one_core()
    silence()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent takes Ctrl-C, and then ends its workers
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A worker holds its parent's lock on the run's folder, so it must not outlive a parent that is killed."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _run(item: bytes) -> bytes:
    return pickle.dumps(_work(pickle.loads(item)))
