"""Is p_ia a probability? Of the simulated objects that are given 0.7, seven in ten should be normal Ia."""

from typing import Any

import numpy as np
from scipy import stats

_EDGES = np.array([0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1])


def reliability(p_ia: np.ndarray, normal: np.ndarray) -> dict[str, Any]:
    """The share of objects in the wrong class, and for each bin of p_ia that has any, its mean and its true share."""
    p_ia, normal = p_ia[np.isfinite(p_ia)], normal[np.isfinite(p_ia)]
    place, bins = np.digitize(p_ia, _EDGES[1:-1]), []
    for own in (place == number for number in np.unique(place)):
        count, found = int(own.sum()), int(normal[own].sum())
        ends = stats.binomtest(found, count).proportion_ci(0.68, "wilson")
        bins.append(
            {"objects": count, "p_ia": float(p_ia[own].mean()), "normal": found / count, "range": [*map(float, ends)]}
        )
    return {"objects": len(p_ia), "wrong": float(np.mean((p_ia > 0.5) != (normal > 0))), "bins": bins}
