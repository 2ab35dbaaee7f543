"""The names that earlier releases gave to modules and classes, for users' programs and stored configs."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _moved(old: str, new: str, names: str) -> dict[str, tuple[str, ...]]:
    return {f"{old}.{name}": (f"{new}.{name}",) for name in names.split()}


_HOMES = {
    **_moved("inference", "legacy", "correction estimator focus losses offsets regression simulations"),
    **_moved("inference", "training", "optimiser store"),
    **_moved("inference", "checks", "band_misfit cadence coverage misfit score validation"),
    **_moved("inference", "nuts", "fitting preconditioner"),
    **_moved("networks", "legacy.networks", "compression embeddings global_ratios layout local_ratios"),
    **_moved("networks", "legacy.networks", "offsets response summarisers"),
    **_moved("selection", "survey.selection", "rules searcheff options"),
    **_moved("simulator", "simulator.fast", "blocks tables"),
    "commands.building": ("runs.building",),
    "commands.folder": ("runs.folder",),
    "inference.calibration": ("checks.regions",),
    "inference.nuts": ("nuts.sampler",),
    "inference.rounds": ("legacy.rounds", "training.records"),
    "inference.training": ("legacy.learner", "training.loop"),
    "inference.truncation": ("training.truncation", "checks.bounds"),
    "networks.network": ("legacy.networks.architecture",),
    "priors.offsets": ("legacy.shifts",),
    "run": ("runs.run",),
    "selection.curves": ("simulator.curves",),
    "simulator.mock": ("mocks.mock",),
    "simulator.threads": ("threads",),
}
"""Each former module of `side`, and the modules that now hold its names."""
_FORMER = {f"side.{old}": [f"side.{home}" for home in homes] for old, homes in _HOMES.items()}
_FIRST = {homes[0]: old for old, homes in _FORMER.items()} | {"side.effects.templates": "side.contaminants.templates"}

MOVED_CLASSES = {
    "side.networks": {
        "Architecture": "side.legacy.networks.architecture",
        **dict.fromkeys(("PointEmbedding", "RegressionEmbedding"), "side.legacy.networks.embeddings"),
        **dict.fromkeys(("InnerProductRatio", "MarginalRatios"), "side.legacy.networks.global_ratios"),
        **dict.fromkeys(("LocalClassifier", "LocalMixture"), "side.legacy.networks.local_ratios"),
        **dict.fromkeys(("Additive", "Concatenated", "Pooled"), "side.legacy.networks.summarisers"),
    }
}
"""For each package, the classes that it once held, and the modules that hold them now."""


def current_name(target: str) -> str:
    """Where a class that a config names lives now."""
    module, _, name = target.rpartition(".")
    return f"{_FORMER[module][0]}.{name}" if module in _FORMER else target


def former_name(module: str) -> str:
    """A module's first name, by which the keys of stored simulations know it."""
    return _FIRST.get(module, module)


def moved_classes(package: str) -> Callable[[str], Any]:
    """A `__getattr__` for a package, which imports a class that has left it only when that class is asked for."""

    def find(name: str) -> Any:
        if name not in MOVED_CLASSES[package]:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(MOVED_CLASSES[package][name]), name)

    return find


class _FormerModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *where: Any, **options: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _FORMER else None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(_FORMER[module.__name__]):
            vars(module).update({k: v for k, v in vars(import_module(home)).items() if not k.startswith("__")})


def install() -> None:
    """Let `import` find the former modules."""
    sys.meta_path.append(_FormerModules())
