"""Blinding, by moving every SN's distance as a secret change of cosmology would (Muir et al. 2020).

The change is made inside the forward model, before anything is fitted. No part of a run ever holds the true result, so
no file, figure or log can give it away.
"""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from side.effects.cosmology import log_distance
from side.errors import SideError

_LARGEST = (0.06, 0.15, 0.5)
"""The secret changes of Ωm, w0 and wa are uniform within plus or minus these: about three times today's errors."""
_LARGEST_ANCHOR = 0.15
"""The secret change of the calibrators' distances is within this many mag, which is 7 % of H0."""
_ABOUT = (0.3, -1.0, 0.0)
_HIDDEN = "HIDDEN"
_TYPED = re.compile(r"^(\+*(?:simulator\.)?blind=)(?!(?i:false|null)$).*", re.DOTALL)


def check_phrase(phrase: Any) -> str | None:
    """The `blind` option as text, or None if it is off."""
    if phrase is None or phrase is False:
        return None
    if phrase is True or not isinstance(phrase, str | int) or not str(phrase).strip():
        raise SideError(
            f"blind={phrase} needs a phrase of your own, from which the secret offset follows, as in"
            " blind=our-first-paper. Use the same one for every run of an analysis."
        )
    return str(phrase)


def without_phrase(config: Any) -> Any:
    """A config, or a list of a command's arguments, as it may be shown to others."""
    if isinstance(config, Mapping):
        return {k: _HIDDEN if k == "blind" and v not in (None, False) else without_phrase(v) for k, v in config.items()}
    if isinstance(config, list):
        return [_TYPED.sub(rf"\1{_HIDDEN}", item) if isinstance(item, str) else without_phrase(item) for item in config]
    return config


def hidden_shift(phrase: str | None, z: np.ndarray, calibrators: np.ndarray | bool = False) -> np.ndarray:
    """What blinding adds to the measured distance modulus at each cosmological redshift, mag.

    Args:
        calibrators: Marks the SNe whose distances are known. They all get one secret constant, which hides H0.
    """
    if phrase is None:
        return np.zeros_like(z)
    uniform = np.frombuffer(hashlib.sha256(phrase.encode()).digest()[:16], "<u4") / 2**32
    secret, redshift = np.add(_ABOUT, (2 * uniform[:3] - 1) * _LARGEST), torch.from_numpy(z)
    in_flow = (log_distance(redshift, *secret.tolist()) - log_distance(redshift, *_ABOUT)).numpy()
    return np.where(calibrators, (2 * uniform[3] - 1) * _LARGEST_ANCHOR, in_flow)
