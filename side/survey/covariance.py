"""Reads a covariance whose rows have labels, such as that of a calibration's zero points."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from side.errors import SideError


def is_covariance(matrix: np.ndarray, size: int) -> bool:
    """Whether a matrix has this many rows and columns, and is finite, symmetric and positive."""
    square = matrix.shape == (size, size) and bool(np.isfinite(matrix).all())
    return square and np.allclose(matrix, matrix.T) and bool(np.linalg.eigvalsh(matrix)[0] > -1e-10)


def read_covariance(key: str, given: str | Path | Mapping[str, Any]) -> tuple[list[str], np.ndarray]:
    """Labels, with underscores for spaces, and their covariance: from an .npz file, or from `labels` and `cov`.

    Args:
        key: The config key that gave it, for errors.
    """
    try:
        if isinstance(given, Mapping):
            content = given
        else:
            with np.load(Path(given).expanduser(), allow_pickle=False) as file:
                content = dict(file)
        labels, matrix = ["_".join(str(label).split()) for label in content["labels"]], np.array(content["cov"], float)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise SideError(
            f"{key}={given} cannot be read ({error}). Give an .npz file with `cov` and text `labels`."
        ) from None
    if not labels or len(set(labels)) < len(labels) or not is_covariance(matrix, len(labels)):
        raise SideError(f"{key}={given} must hold a symmetric, positive `cov` with one row for each of its `labels`.")
    return labels, matrix


def principal_modes(covariance: np.ndarray) -> np.ndarray:
    """Columns M with M Mᵀ = covariance, largest first. Each has a positive largest entry, which fixes its sign."""
    variances, axes = np.linalg.eigh(covariance)
    if not len(axes):
        return axes
    return (axes * np.sign(axes[np.abs(axes).argmax(0), range(len(axes))]) * variances.clip(0) ** 0.5)[:, ::-1]
