"""The learned parts: each SN's ratio, the classifier of contaminants, and their losses."""

from side import former
from side.networks.layers import MLP
from side.networks.ratio import LocalArchitecture

__all__ = ["MLP", "LocalArchitecture", *former.MOVED_CLASSES[__name__]]
__getattr__ = former.moved_classes(__name__)
