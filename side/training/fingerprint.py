"""A hash of everything that shapes a simulation: side's objects by what they hold, a user's by their code too."""

import hashlib
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from side.files import FORMAT
from side.former import former_name

_CACHES = ("_inv", "_cached_x_y")
"""What torch's transforms remember from use, which must not change a key."""
_LIBRARIES = {"side", "torch", "pyro", "numpy", "scipy", "astropy", "extinction", "sncosmo", *sys.stdlib_module_names}
_BOOKKEEPING = set(vars(nn.Module())) - {"_modules"}


def _is_users(thing: Any) -> bool:
    """Whether a class, function or module is outside the libraries that side knows."""
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return isinstance(name, str) and name.partition(".")[0] not in _LIBRARIES  # a compiled type may have no such name


@cache
def _installed(module: str) -> str | None:
    """What tells one release of an installed package's module from another. None if it is not installed.

    Such code is far too large to follow, and it changes only with its files.
    """
    package = sys.modules.get(module.partition(".")[0])
    path = Path(getattr(sys.modules.get(module), "__file__", None) or getattr(package, "__file__", None) or "")
    if not {"site-packages", "dist-packages"} & set(path.parts) or not path.is_file():
        return None
    return f"{module} {getattr(package, '__version__', '')} {path.stat().st_size} {path.stat().st_mtime_ns}"


def _state(thing: Any) -> list[Any] | str:
    """All that an object of an installed package holds, as it tells `copy` and `pickle`. Nothing is pickled."""
    try:
        parts = thing.__reduce_ex__(2)
    except Exception:  # an open file or a lock has no such state. Its key is then new each time, which is safe
        return uuid.uuid4().hex
    return parts if isinstance(parts, str) else [list(part) if isinstance(part, Iterator) else part for part in parts]


def _cell_contents(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it has not been filled yet
            yield cell.cell_contents


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _code(thing: Any) -> list[Any]:
    """What a user's class or function does: its instructions, and all that they refer to."""
    if isinstance(thing, type):
        skipped = ("__doc__", "__dict__", "__weakref__", "__firstlineno__", "__annotations__", "_abc_impl")
        own = {k: v for k, v in vars(thing).items() if k not in skipped and not k.startswith("__dataclass")}
        return [own, thing.__bases__]
    names = sorted(set(_names(thing.__code__)))
    used = {name: thing.__globals__[name] for name in names if name in thing.__globals__}
    modules = [vars(found) for found in used.values() if isinstance(found, ModuleType) and _is_users(found)]
    through = [{name: module[name] for name in names if name in module} for module in modules]
    cells = list(_cell_contents(thing))
    return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used, through]


def _contents(thing: Any) -> list[Any] | str:
    """What stands for an object: other objects, or text."""
    if isinstance(thing, nn.Module):
        private = _is_users(type(thing))  # side's own are caches
        own = {k: v for k, v in vars(thing).items() if k not in _BOOKKEEPING and (private or k[0] != "_")}
        return [own, dict(thing.named_buffers()), dict(thing.named_parameters())]
    if isinstance(thing, type | FunctionType) and _is_users(thing):
        release = _installed(thing.__module__)
        return _code(thing) if release is None else f"{release} {thing.__qualname__}"
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, staticmethod | classmethod | property):
        return [thing.fget if isinstance(thing, property) else thing.__func__]
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, ModuleType):
        return thing.__name__
    if callable(thing) and hasattr(thing, "__qualname__"):
        return [thing.__wrapped__] if _is_users(getattr(thing, "__wrapped__", None)) else thing.__qualname__
    return _state(thing) if _is_users(type(thing)) else repr(thing)


def fingerprint(*things: Any) -> str:
    digest = hashlib.sha256(f"{FORMAT} {torch.__version__}".encode())
    within: set[int] = set()

    def feed(thing: Any) -> None:
        kind = type(thing)
        digest.update(f"<{former_name(kind.__module__)}.{kind.__qualname__}>".encode())
        if id(thing) in within:  # objects may refer back to their owners
            return
        within.add(id(thing))
        if _is_users(kind):
            feed(kind)
        if isinstance(thing, np.ndarray) and thing.dtype.hasobject:  # its bytes are only addresses
            feed([thing.shape, thing.ravel().tolist()])
        elif isinstance(thing, Tensor | np.ndarray):
            array = np.require(thing.detach().cpu() if isinstance(thing, Tensor) else thing, requirements="C")
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)  # a large survey's tables are too large to copy
        elif isinstance(thing, Mapping):
            feed([list(thing), list(thing.values())])
        elif isinstance(thing, list | tuple):
            for part in (len(thing), *thing):
                feed(part)
        elif _is_plain_object(thing):
            feed({key: value for key, value in vars(thing).items() if key not in _CACHES})
        elif isinstance(contents := _contents(thing), str):
            digest.update(contents.encode())
        else:
            feed(contents)
        within.remove(id(thing))

    feed(things)
    return digest.hexdigest()[:32]


def _is_plain_object(thing: Any) -> bool:
    special = isinstance(thing, nn.Module | ModuleType | partial | staticmethod | classmethod)
    special = special or (_is_users(type(thing)) and _installed(type(thing).__module__) is not None)
    return hasattr(thing, "__dict__") and not special and not (callable(thing) and hasattr(thing, "__qualname__"))
