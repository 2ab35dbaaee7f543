"""Covariances between zero points, such as Pantheon+'s FRAGILISTIC_COVARIANCE.npz."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from side.errors import SideError
from side.survey.pantheon import COVARIANCE, published

KEY = "priors.effects.calibration.covariance"
PUBLISHED = "pantheon"
"""The value of that key which means Pantheon+'s own covariance."""


def read_covariance(given: str | Mapping[str, Any]) -> tuple[list[str], np.ndarray]:
    """Labels, with underscores for spaces, and their covariance in mag²: from a file, or from `labels` and `cov`."""
    try:
        if isinstance(given, Mapping):
            content = given
        else:
            path = published(COVARIANCE)[0] if given == PUBLISHED else Path(given).expanduser()
            with np.load(path, allow_pickle=False) as file:
                content = dict(file)
        labels, matrix = ["_".join(str(label).split()) for label in content["labels"]], np.array(content["cov"], float)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise SideError(
            f"{KEY}={given} cannot be read ({error}). Give an .npz file with `cov` and text `labels`."
        ) from None
    square = matrix.shape == (len(labels),) * 2 and len(set(labels)) == len(labels) and np.isfinite(matrix).all()
    if not (square and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > -1e-10):
        raise SideError(f"{KEY}={given} must hold a symmetric, positive `cov` with one row for each of its `labels`.")
    return labels, matrix
