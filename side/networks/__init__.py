"""Summaries of light curves and ratio estimators, with their losses."""

from importlib import import_module
from typing import Any

from side.networks.layers import MLP
from side.networks.ratio import LocalArchitecture

_LEGACY = {
    "Architecture": "network",
    **dict.fromkeys(("PointEmbedding", "RegressionEmbedding"), "embeddings"),
    **dict.fromkeys(("InnerProductRatio", "MarginalRatios"), "global_ratios"),
    **dict.fromkeys(("LocalClassifier", "LocalMixture"), "local_ratios"),
    **dict.fromkeys(("Additive", "Concatenated", "Pooled"), "summarisers"),
}
"""The parts of `network=additive` and `network=paper`, which are imported only when they are asked for."""

__all__ = ["MLP", "LocalArchitecture", *_LEGACY]


def __getattr__(name: str) -> Any:
    if name in _LEGACY:
        return getattr(import_module(f"side.legacy.networks.{_LEGACY[name]}"), name)
    raise AttributeError(f"module 'side.networks' has no attribute {name!r}")
