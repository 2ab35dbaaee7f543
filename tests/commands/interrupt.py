"""Runs side.train, and breaks it at a chosen point: interrupt.py HOW WHERE COUNT ARGUMENTS...

WHERE is part of the name of a file being written, or `step` for the middle of an epoch.
"""

import errno
import itertools
import os
import runpy
import signal
import sys
from pathlib import Path

from side.training.schedule import Schedule

how, where, count = sys.argv[1:4]
calls, write_bytes, rate = itertools.count(1), Path.write_bytes, Schedule.rate


def strike():
    if how == "full":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    os.kill(os.getpid(), getattr(signal, how))


def half_written(path, content):
    if where in path.name and next(calls) == int(count):
        write_bytes(path, content[: len(content) // 2])
        strike()
    return write_bytes(path, content)


def step(*arguments):
    if where == "step" and next(calls) == int(count):
        strike()
    return rate(*arguments)


signal.signal(signal.SIGINT, signal.default_int_handler)
Path.write_bytes, Schedule.rate = half_written, step
sys.argv[1:] = sys.argv[4:]
runpy.run_module("side.train", run_name="__main__")
