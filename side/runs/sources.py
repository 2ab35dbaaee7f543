"""What a module's source says of a name. The source is read as text, so none of it runs."""

import ast
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import NamedTuple


class ClassSource(NamedTuple):
    """A class statement: the names that its body defines, and the dotted names that its bases may stand for."""

    members: set[str]
    bases: list[str]


def specs_of(target: str) -> list[ModuleSpec]:
    """The packages and the module on the way to a dotted name. Nothing is imported."""
    top, *rest = target.split(".")
    try:
        found = [spec] if (spec := find_spec(top)) else []
    except ValueError:  # a script or a notebook
        return []
    for name in rest:
        paths = found and found[-1].submodule_search_locations
        if not paths or (spec := PathFinder.find_spec(name, list(paths))) is None:
            break
        found.append(spec)
    return found


def definitions(target: str) -> Iterator[ClassSource | str]:
    """Each class statement that may define a dotted name, and each other dotted name that it may be an alias of."""
    specs, parts = specs_of(target), target.split(".")
    if not specs or len(specs) == len(parts) or not (specs[-1].origin or "").endswith(".py"):
        return
    module, (name, *inner) = ".".join(parts[: len(specs)]), parts[len(specs) :]
    package = module if specs[-1].submodule_search_locations else module.rpartition(".")[0]
    try:
        nodes = list(ast.walk(ast.parse(Path(str(specs[-1].origin)).read_bytes())))
    except (SyntaxError, ValueError, OSError):
        return
    for node in nodes:
        if isinstance(node, ast.ClassDef) and node.name == name:
            yield from _classes(node, inner, module)
        for alias in _aliases(node, name, module, package):
            yield ".".join([alias, *inner])


def _classes(node: ast.ClassDef, inner: list[str], module: str) -> Iterator[ClassSource]:
    """The class itself, or the one that is nested in it under these names."""
    if inner:
        for part in node.body:
            if isinstance(part, ast.ClassDef) and part.name == inner[0]:
                yield from _classes(part, inner[1:], module)
        return
    members = {part.name for part in node.body if isinstance(part, ast.FunctionDef)}
    members |= {ast.unparse(name) for part in node.body if isinstance(part, ast.Assign) for name in part.targets}
    yield ClassSource(members, [f"{module}.{ast.unparse(base).partition('[')[0]}" for base in node.bases])


def _aliases(node: ast.AST, name: str, module: str, package: str) -> list[str]:
    """The dotted names that an import or an assignment binds to `name`."""
    if isinstance(node, ast.Import):
        return [
            each.name if each.asname else name
            for each in node.names
            if name == (each.asname or each.name.split(".")[0])
        ]
    if isinstance(node, ast.ImportFrom) and (package or not node.level):
        try:
            origin = resolve_name("." * node.level + (node.module or ""), package)
        except ImportError:
            return []
        bound = (each for each in node.names if (each.asname or each.name) in (name, "*"))
        return [f"{origin}.{name if each.name == '*' else each.name}" for each in bound]
    if isinstance(node, ast.Assign) and isinstance(node.value, ast.Name | ast.Attribute):
        return [f"{module}.{ast.unparse(node.value)}"] * (name in map(ast.unparse, node.targets))
    return []
