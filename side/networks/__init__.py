"""Ratio estimators, from interchangeable parts: embedding → head → summariser → global and local ratios."""

from side.networks.embeddings import PointEmbedding, RegressionEmbedding
from side.networks.global_ratios import InnerProductRatio, MarginalRatios
from side.networks.layers import MLP
from side.networks.local_ratios import LocalClassifier, LocalMixture
from side.networks.network import Architecture
from side.networks.summarisers import Additive, Concatenated, Pooled

__all__ = [
    "MLP",
    "Additive",
    "Architecture",
    "Concatenated",
    "InnerProductRatio",
    "LocalClassifier",
    "LocalMixture",
    "MarginalRatios",
    "PointEmbedding",
    "Pooled",
    "RegressionEmbedding",
]
