"""Band integrals from a few wavelengths.

For one SN in one band, the template, filter and Milky Way dust are a fixed measure in λ. What multiplies it,
10^(-0.4 (W + A)), is smooth. So the nodes are the Gauss nodes of that measure averaged over phase, and each
day's weights are the integrals of the nodes' Lagrange polynomials against that day's measure.
"""

import numpy as np
from numpy.polynomial.legendre import legvander


def gauss_nodes(x: np.ndarray, measure: np.ndarray, count: int) -> np.ndarray:
    """The zeros of a discrete measure's orthogonal polynomial, by the Stieltjes recurrence."""
    measure = measure / measure.sum()
    jacobi = np.zeros((count + 1, count + 1))
    previous, current, norm = np.zeros_like(x), np.ones_like(x), 0.0
    for k in range(count):
        jacobi[k, k] = (measure * current) @ (x * current)
        previous, current = current, (x - jacobi[k, k]) * current - norm * previous
        jacobi[k + 1, k] = norm = np.sqrt((measure * current) @ current)
        current = current / norm
    return np.linalg.eigvalsh(jacobi[:count, :count])


def band_rule(grid: np.ndarray, spectra: np.ndarray, response: np.ndarray, days: slice, count: int) -> np.ndarray:
    """Nodes in Å (the first row) and each day's weights (the others), shape (1 + spectra, count).

    Args:
        grid: Rest wavelengths, shape (G,).
        spectra: The template on each day, and then any second template on each day. Shape (spectra, G).
        response: The band's response, shape (G,).
        days: The days that matter most, which place the nodes.
    """
    typical = spectra[days]
    measure = ((1 / np.abs(typical @ response)) @ typical * response).clip(0)
    centre = np.average(grid, weights=measure)
    scale = 2 * np.sqrt(np.average((grid - centre) ** 2, weights=measure))
    x = (grid - centre) / scale
    nodes = gauss_nodes(x, measure, count)
    moments = spectra @ (legvander(x, count - 1) * response[:, None])
    return np.vstack([centre + scale * nodes, moments @ np.linalg.inv(legvander(nodes, count - 1))])
