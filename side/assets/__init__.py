"""Trained models, the spectral template, filter curves and standards. README.md here gives their origin."""

from functools import cache
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent


@cache
def arrays(name: str) -> dict[str, np.ndarray]:
    """Every array of one packaged archive, in double precision."""
    with np.load(FOLDER / f"{name}.npz") as archive:
        return {key: archive[key].astype(float) for key in archive.files}
