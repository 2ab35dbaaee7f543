"""Is p_ia a probability? Of the simulated objects that are given 0.7, seven in ten should be normal Ia."""

from typing import Any

import numpy as np
from scipy import stats

_EDGES = np.array([0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1])
_TWO_ERRORS = 2 * stats.norm.sf(2)


def reliability(p_ia: np.ndarray, normal: np.ndarray) -> dict[str, Any]:
    """The share of objects in the wrong class, and for each bin of p_ia that has any, its mean and its true share.

    A bin `agrees` if those two differ by less than twice the binomial error. At either end it is enough that the share
    in the wrong class is within a factor of 2 of what p_ia says.
    """
    p_ia, normal = p_ia[np.isfinite(p_ia)], normal[np.isfinite(p_ia)]
    place, bins = np.digitize(p_ia, _EDGES[1:-1]), []
    for number in np.unique(place):
        own = place == number
        count, found, mean = int(own.sum()), int(normal[own].sum()), float(p_ia[own].mean())
        test, wrong = stats.binomtest(found, count, mean), np.abs(np.array([mean, found / count]) - round(mean))
        agrees = test.pvalue > _TWO_ERRORS or (number in (0, len(_EDGES) - 2) and wrong.max() < 2 * wrong.min())
        ends = [*map(float, test.proportion_ci(0.68, "wilson"))]
        bins.append({"objects": count, "p_ia": mean, "normal": found / count, "range": ends, "agrees": bool(agrees)})
    return {"objects": len(p_ia), "wrong": float(np.mean((p_ia > 0.5) != (normal > 0))), "bins": bins}
