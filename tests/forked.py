"""Runs a command in a fork of a process that has already imported torch, which saves seconds each time."""

import atexit
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
# Not wandb: the first command to end would delete the temporary folder that it makes on import.
_CONTEXT.set_forkserver_preload(
    [
        "side.commands.training",
        "side.commands.refitting",
        "torch._dynamo",
        "astropy.cosmology",
        "arviz_stats.base",
        "matplotlib.backends.backend_pdf",
        "matplotlib.backends.backend_agg",
    ]
)


def _child(module, arguments, cwd, environment, scratch):
    os.chdir(cwd)
    sys.path.insert(0, os.getcwd())
    os.environ.clear()
    os.environ.update(environment)
    for descriptor in (1, 2):
        os.dup2(os.open(scratch / str(descriptor), os.O_WRONLY), descriptor)
    sys.argv = [module, *arguments]
    try:
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    finally:
        atexit._run_exitfuncs()


def run(module, arguments, timeout, cwd=None):
    with tempfile.TemporaryDirectory() as scratch:
        outputs = [Path(scratch, name) for name in "12"]
        for path in outputs:
            path.touch()
        child = _CONTEXT.Process(
            target=_child, args=(module, arguments, cwd or Path.cwd(), {**os.environ}, Path(scratch))
        )
        child.start()
        try:
            child.join(timeout)
            assert child.exitcode is not None, f"{module} took over {timeout} s"
        finally:
            child.kill()
        return subprocess.CompletedProcess(
            [module, *arguments], child.exitcode, *(path.read_text() for path in outputs)
        )
