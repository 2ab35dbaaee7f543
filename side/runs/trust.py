"""Which classes a stored config may name. A run may come from a stranger, and building its config runs code.

Each `_target_` must be a class of the kind that its place needs. It must be side's, one of a few libraries', or the
user's own, and never from inside the run's folder. A user's module is imported only after its source, read as text, has
shown that it holds such a class. Importing any other module would run it.
"""

import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.metadata import distribution, packages_distributions
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from side.errors import SideError
from side.runs.sources import ClassSource, definitions, specs_of

_DISTRIBUTION, _MODULE = "torch.distributions:Distribution", "torch.nn:Module"
_KINDS = {
    "simulator": ["side.simulator:Simulator"],
    "simulator.instrument": ["bind"],
    "simulator.model": ["side.simulator:SedModel"],
    "simulator.*_law": ["__call__"],
    "priors": ["side.priors:Priors"],
    "priors.effects.*.*": [_DISTRIBUTION, _MODULE],
    "priors.effects.*": ["side.effects:Effect"],
    "priors.*": [_DISTRIBUTION],
    "survey.selection*": ["side.selection:Rule"],
    "survey.samples.*.selection*": ["side.selection:Rule"],
    "survey.samples.*": ["side.survey:Source"],
    "survey": ["side.survey:Source"],
    "mock": ["side.mocks.mock:Mock"],
    "network": ["build"],
    "network.loss": ["__call__"],
    "network.*": [_MODULE],
    "training": ["side.training.schedule:Schedule"],
    "trainer": ["pytorch_lightning:Trainer"],
    "truncation": ["side.training.truncation:Truncation"],
    "store": ["side.training.store:Store"],
    "logger": ["side.report.tracking:Tracker"],
}
"""For each place in a config, the first that matches: the base classes that it takes, or a method that it needs."""
_LIBRARIES = ("torch.nn.", "torch.distributions.", "pyro.distributions.", "pytorch_lightning.Trainer")
_DEEPEST = 32
"""The most imports and base classes that are followed from one name."""
_BASE_PACKAGES = ("side.", "torch.", "pyro.", "pytorch_lightning.")
"""A user's class may take its bases from anywhere in these."""
_SIDE = (
    "mocks",
    "simulator",
    "priors",
    "effects",
    "survey",
    "selection",
    "networks",
    "legacy",
    "inference",
    "training",
    "report",
)
"""The packages of side that hold such classes."""


def _entries(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """Every value in a block, with its dotted key."""
    yield key, value
    inner = value.items() if isinstance(value, Mapping) else enumerate(value) if isinstance(value, list) else ()
    for name, part in inner:
        yield from _entries(part, f"{key}.{name}")


def _places(spec: ModuleSpec) -> list[Path]:
    names = [spec.origin] if spec.has_location and spec.origin else list(spec.submodule_search_locations or ())
    return [Path(name).resolve() for name in names]


def _is_library(spec: ModuleSpec) -> bool:
    """Whether a top-level package was installed from an index, and knows nothing of side."""
    sites = [Path(sysconfig.get_path(name)).resolve() for name in ("purelib", "platlib")]
    places = _places(spec)
    if not any(
        p.is_relative_to(site) or {"site-packages", "dist-packages"} & {*p.parts} for p in places for site in sites
    ):
        return False
    owners = [distribution(name) for name in packages_distributions().get(spec.name, ())]
    needs = [
        need.replace("[", " ").replace(">", " ").replace("=", " ").split()[0]
        for d in owners
        for need in d.requires or ()
    ]
    return bool(owners) and "side" not in needs and not any(owner.read_text("direct_url.json") for owner in owners)


def _foreign(target: str, folder: Path) -> str | None:
    """Why a dotted name may not even be imported."""
    parts = target.split(".")
    if len(parts) < 2 or not all(part.isidentifier() for part in parts) or any(p[:2] == "__" for p in parts[1:]):
        return "which is not the name of a class"
    if target.startswith(_LIBRARIES) or (parts[0] == "side" and parts[1] in _SIDE) or parts[0] == "__main__":
        return None
    if parts[0] in (*sys.stdlib_module_names, "side") or ((specs := specs_of(target)) and _is_library(specs[0])):
        return "which is neither one of side's classes nor your own"
    if not specs:
        inside = any((folder / name).exists() for name in (parts[0], f"{parts[0]}.py"))
        return "which is inside the run's folder" if inside else None if parts[0] in sys.modules else _NOT_FOUND
    if any(place.is_relative_to(folder.resolve()) for spec in specs for place in _places(spec)):
        return "which is inside the run's folder"
    return "which is not a class of that module" if len(specs) == len(parts) else None


_NOT_FOUND = "which cannot be found (if it is your own, put its folder on PYTHONPATH)"


def _is_imported_freely(target: str) -> bool:
    """Whether importing a dotted name runs no new code but side's and its libraries'."""
    module = target.rpartition(".")[0]
    return target.startswith((*_BASE_PACKAGES, "__main__.")) or module in sys.modules


def _is_of_kind(found: Any, kinds: list[str]) -> bool:
    def fits(kind: str) -> bool:
        if ":" not in kind:
            return any(kind in vars(base) for base in found.__mro__)
        module, _, name = kind.partition(":")
        return issubclass(found, getattr(import_module(module), name))

    return isinstance(found, type) and any(map(fits, kinds))


def _reads_as_kind(target: str, kinds: list[str], folder: Path, seen: frozenset[str] = frozenset()) -> bool:
    """Whether a dotted name is a class of one of these kinds, judged without importing any module of the user's."""
    if target in seen or len(seen) > _DEEPEST or (_foreign(target, folder) and not target.startswith(_BASE_PACKAGES)):
        return False
    if _is_imported_freely(target):
        try:
            return _is_of_kind(resolve_name(target), kinds)
        except (ImportError, AttributeError):
            return False
    for found in definitions(target):
        if isinstance(found, ClassSource) and found.members & set(kinds):
            return True
        names = found.bases if isinstance(found, ClassSource) else [found]
        if any(_reads_as_kind(name, kinds, folder, seen | {target}) for name in names):
            return True
    return False


def _fault(key: str, target: Any, folder: Path) -> str | None:
    """Why a config may not build this target at this key, or None if it may."""
    kinds = next((kinds for pattern, kinds in _KINDS.items() if fnmatchcase(key, pattern)), None)
    if kinds is None or not isinstance(target, str):
        return "where no class belongs"
    if reason := _foreign(target, folder):
        return reason
    wrong_kind = f"which is not a class of the kind that {key} needs"
    if not _is_imported_freely(target) and not _reads_as_kind(target, kinds, folder):
        return wrong_kind
    try:
        found = resolve_name(target)
    except (ImportError, AttributeError):
        return _NOT_FOUND
    if not _is_of_kind(found, kinds):
        return wrong_kind
    home = f"{found.__module__}.{found.__name__}"  # another module may only have imported it
    return None if home.startswith("pytorch_lightning.") else _foreign(home, folder)


def vet(config: Mapping[str, Any], blocks: Iterable[str], folder: Path) -> None:
    """Raise unless these blocks of a stored config are safe to build."""
    for key, value in (entry for block in blocks for entry in _entries(config[block], block)):
        if isinstance(value, str) and "${" in value:  # an interpolation can make a target, or read a secret
            named, fault = value, "an interpolation"
        elif isinstance(value, Mapping) and "_target_" in value:
            named, fault = value["_target_"], _fault(key, value["_target_"], folder) or ""
        else:
            continue
        if fault:
            raise SideError(
                f"{folder / 'config.yaml'}: {key} names {named}, {fault}. If you have read that file and trust it,"
                " add trust=true to the command, or pass trust=True to load_run."
            )
