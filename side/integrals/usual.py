"""The evidence of the usual population, whose A_V is exponential and whose R_V is normal, as one compiled loop.

It takes the same steps as `side.integrals.normal` and `side.integrals.dust`, which explain them and serve every other
population. The derivatives of ln Z are moments of the SN's posterior: E[u] by the pull, and -E[u uᵀ] / 2 by the
precision. Those of the dust are summed along with Z, and each earlier coordinate's follow from the later ones'.

Every array here holds one block of SNe along its last axis.
"""

import math

import numpy as np

from side.compiled import BLOCK, ROOT_2PI, add, compiled, exp, inlined, load, mean_excess, store
from side.integrals.nodes import NODES, REACH
from side.simulator.coordinates import PIVOT_R_V

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(NODES)
_RATE, _MEAN, _WIDTH, _POWER, _ALPHA, _BETA, _LEAST, _MOST, _NUMBERS = range(9)
"""The first rows of the inputs: A_V's rate, R_V's normal, any `dust_power`, the tilt, and R_V's bounds."""
_A, _B, _D, _Y0, _Y1, _LOW, _SPAN, _TOP, _TOTAL, _SLOPES = range(_NUMBERS, _NUMBERS + 10)
_MOMENTS = _SLOPES + _LEAST
"""Further rows of the dust's work: `Dust`, the window in ln R_V, and sums over the nodes in units of exp(top)."""


@inlined
def _window(mean: float, deviation: float, low: float, high: float) -> tuple[float, float]:
    centre = min(max(mean, low), high)
    beyond, reach = abs(mean - centre), REACH * deviation
    half = reach**2 / (math.sqrt(beyond**2 + reach**2) + beyond)
    return max(centre - half, low), min(centre + half, high)


@inlined
def _variance(a: float, b: float, d: float, r_v: float) -> float:
    by_first = (1 - r_v / PIVOT_R_V) / a
    return by_first**2 + ((by_first * b + r_v) / d) ** 2


@inlined
def _r_v_window(work: np.ndarray, i: int) -> tuple[float, float]:
    """The range of R_V that holds its posterior.

    The data measure A_V - R_V E = 0, for E = A_V / R_V = c + A_V / 3, with a variance that depends on R_V. Its largest
    value within the last window gives a narrower window that is still safe.
    """
    a, b, d, least, most = work[_A, i], work[_B, i], work[_D, i], work[_LEAST, i], work[_MOST, i]
    colour, own = work[_Y1, i] / d, 1 / work[_WIDTH, i] ** 2
    a_v = (work[_Y0, i] - b * colour) / a
    excess = max(colour + a_v / PIVOT_R_V, 0.0)
    low, high = _window(work[_MEAN, i], work[_WIDTH, i], least, most)
    for _ in range(3):
        variance = max(_variance(a, b, d, low), _variance(a, b, d, high))
        precision = own + excess**2 / variance
        centre = (work[_MEAN, i] * own + excess * a_v / variance) / precision
        low, high = _window(centre, 1 / math.sqrt(precision), least, most)
    return low, high


@compiled
def r_v_windows(table: np.ndarray, found: np.ndarray) -> None:
    """The ends of each window, from R_V's centre, spread and bounds, and then the five numbers of a `Dust`."""
    work = np.zeros((_LOW, 1))
    for i in range(table.shape[1]):
        for place, row in enumerate((_MEAN, _WIDTH, _LEAST, _MOST, _A, _B, _D, _Y0, _Y1)):
            work[row, 0] = table[place, i]
        found[0, i], found[1, i] = _r_v_window(work, 0)


@inlined
def _sum(work: np.ndarray, row: int, i: int, old: float, new: float, a: float, b: float, c: float, d: float) -> None:
    """Rescale the sums in four rows, and add a weighted term to each."""
    work[row, i] = old * work[row, i] + new * a
    work[row + 1, i] = old * work[row + 1, i] + new * b
    work[row + 2, i] = old * work[row + 2, i] + new * c
    work[row + 3, i] = old * work[row + 3, i] + new * d


@compiled
def _dust(given: np.ndarray, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Integrate the last two coordinates. Returns the work, with the rows that are named above."""
    work = np.zeros((_MOMENTS + 5, BLOCK))
    load(given[:_NUMBERS], 0, work)
    for i in range(BLOCK):
        work[_A, i] = a = math.sqrt(max(precision[-2, -2, i], 1e-9))
        work[_B, i] = b = precision[-2, -1, i] / a
        work[_D, i] = d = math.sqrt(max(precision[-1, -1, i] - b**2, 1e-9))
        work[_Y0, i] = pull[-2, i] / a
        work[_Y1, i] = (pull[-1, i] - b * work[_Y0, i]) / d
    for i in range(BLOCK):
        work[_LOW, i], work[_SPAN, i] = _r_v_window(work, i)
    for i in range(BLOCK):
        work[_SPAN, i] = max(math.log(work[_SPAN, i] / work[_LOW, i]), 1e-30)
        work[_LOW, i], work[_TOP, i] = math.log(work[_LOW, i] / PIVOT_R_V), -1e300

    for node in range(NODES):
        place, weight = (_NODES[node] + 1) / 2, _WEIGHTS[node] / 2
        for i in range(BLOCK):
            log_r = work[_LOW, i] + work[_SPAN, i] * place
            r_v, rate = PIVOT_R_V * exp(log_r), work[_RATE, i] * exp(-work[_POWER, i] * log_r)
            x, away = 1 / r_v - 1 / PIVOT_R_V, (r_v - work[_MEAN, i]) / work[_WIDTH, i]
            first, second, t = work[_A, i] + work[_B, i] * x, work[_D, i] * x, min(r_v - PIVOT_R_V, PIVOT_R_V)
            deviation = 1 / math.sqrt(first**2 + second**2)
            # Given R_V, A_V is a normal that is cut at zero, and its mean lies `cut` deviations above that.
            cut = (first * work[_Y0, i] + second * work[_Y1, i] - rate) * deviation
            excess, density = mean_excess(abs(cut)), exp(-(cut**2) / 2)
            mass = 1 / (abs(cut) + excess)
            mass = ROOT_2PI - density * mass if cut > 0 else mass
            excess = cut + density / mass if cut > 0 else excess
            a_v, squared = deviation * excess, deviation**2 * (1 + cut * excess)

            exponent = (max(cut, 0.0) ** 2 - away**2) / 2 + (work[_ALPHA, i] + work[_BETA, i] * t) * t
            rise = exponent - work[_TOP, i]
            fall = exp(-abs(rise))
            old, new = (fall, 1.0) if rise > 0 else (1.0, fall)
            new *= weight * work[_SPAN, i] * r_v * rate * deviation * mass
            work[_TOP, i] = max(exponent, work[_TOP, i])
            by_rate = 1 - rate * a_v
            _sum(work, _TOTAL, i, old, new, 1.0, by_rate, away, away**2)
            _sum(work, _TOTAL + 4, i, old, new, -log_r * by_rate, t, t**2, a_v)
            _sum(work, _TOTAL + 8, i, old, new, a_v * x, squared, squared * x, squared * x**2)
    for row in range(_SLOPES, len(work)):
        for i in range(BLOCK):
            work[row, i] /= work[_TOTAL, i]
    return work


@compiled
def _shear(matrix: np.ndarray, vector: np.ndarray, slopes: np.ndarray, grey: int, back: bool) -> None:
    """Count δM from Σ slope × other coordinate in a precision and a pull, or undo that in a covariance and a mean."""
    for side in range(2):
        for other in range(len(slopes)):
            target, source = (grey, other) if back else (other, grey)
            for k in range(len(vector)):
                if side:
                    add(matrix[k, target], slopes[other], matrix[k, source], 1.0)
                else:
                    add(matrix[target, k], slopes[other], matrix[source, k], 1.0)
            if side:
                add(vector[target], slopes[other], vector[source], 1.0)


@compiled
def log_evidences(grey: int, size: int, table: np.ndarray, found: np.ndarray) -> None:
    """ln Z and its derivatives, without the quadratic's constant or the normalisation of R_V's normal.

    Args:
        grey: The place of δM among the coordinates, or -1 if it has no slopes.
        size: How many coordinates there are.
        table: The rows above, the precision and the pull, and then for the coordinates before the dust their means,
            their variances, and any slopes of δM.
    """
    count, sheared = size - 2, grey >= 0
    edges = _NUMBERS + np.cumsum(np.array([0, size**2, size, count, count, count * sheared]))
    given, result = np.zeros((len(table), BLOCK)), np.zeros((1 + len(table), BLOCK))
    precision, pull = given[edges[0] : edges[1]].reshape(size, size, BLOCK), given[edges[1] : edges[2]]
    means, variances, slopes = given[edges[2] : edges[3]], given[edges[3] : edges[4]], given[edges[4] :]
    by = result[1:]
    covariance, centre = by[edges[0] : edges[1]].reshape(size, size, BLOCK), by[edges[1] : edges[2]]
    spread, slope, lever = np.empty((count, BLOCK)), np.empty((count, BLOCK)), np.empty((size + 1, BLOCK))
    of_grey, shrinkage = np.empty((size + 1, BLOCK)), np.empty(BLOCK)

    for start in range(0, table.shape[1], BLOCK):
        load(table, start, given)
        result.fill(0)
        shrinkage.fill(1)
        if sheared:
            load(precision[grey], 0, of_grey)
            load(pull[grey : grey + 1], 0, of_grey[size:])
            _shear(precision, pull, slopes, grey, False)
        for k in range(count):
            for i in range(BLOCK):
                slope[k, i] = pull[k, i] - precision[k, k, i] * means[k, i]
                spread[k, i] = variances[k, i] / (1 + precision[k, k, i] * variances[k, i])
                shrinkage[i] *= 1 + precision[k, k, i] * variances[k, i]
            for i in range(BLOCK):
                result[0, i] += (means[k, i] * (pull[k, i] + slope[k, i]) + spread[k, i] * slope[k, i] ** 2) / 2
                lever[size, i] = means[k, i] + spread[k, i] * slope[k, i]
            for row in range(k + 1, size):
                add(pull[row], precision[k, row], lever[size], -1.0)
                lever[row].fill(0)
                add(lever[row], precision[k, row], spread[k], 1.0)
                for column in range(row, size):
                    add(precision[row, column], lever[row], precision[k, column], -1.0)
        dust = _dust(given, precision, pull)
        for i in range(BLOCK):
            result[0, i] += dust[_TOP, i] + math.log(dust[_TOTAL, i] / math.sqrt(shrinkage[i]))
        if len(found) == 1:
            store(result, start, found)
            continue

        load(dust[_SLOPES:_MOMENTS], 0, by)
        load(dust[_MOMENTS : _MOMENTS + 2], 0, centre[count:])
        for i in range(BLOCK):
            by[_RATE, i] /= given[_RATE, i]
            by[_MEAN, i] /= given[_WIDTH, i]
            by[_WIDTH, i] /= given[_WIDTH, i]
        for row in range(count, size):
            load(dust[_MOMENTS + 2 + row - count : _MOMENTS + 4 + row - count], 0, covariance[row, count:])
            for column in range(count, size):
                add(covariance[row, column], centre[row], centre[column], -1.0)
        for k in range(count - 1, -1, -1):
            # The likelihood's slope along this coordinate has the mean `slope` and the variance `lever[size]`.
            lever.fill(0)
            for row in range(k + 1, size):
                add(slope[k], precision[k, row], centre[row], -1.0)
                for column in range(k + 1, size):
                    add(lever[row], covariance[row, column], precision[k, column], 1.0)
                add(lever[size], precision[k, row], lever[row], 1.0)
                add(covariance[k, row], spread[k], lever[row], -1.0)
                add(covariance[row, k], spread[k], lever[row], -1.0)
            for i in range(BLOCK):
                share = 1 / (1 + precision[k, k, i] * variances[k, i])
                by[edges[2] + k, i] = share * slope[k, i]
                by[edges[3] + k, i] = share * (share * (slope[k, i] ** 2 + lever[size, i]) - precision[k, k, i]) / 2
                centre[k, i] = means[k, i] + spread[k, i] * slope[k, i]
                covariance[k, k, i] = spread[k, i] * (1 + spread[k, i] * lever[size, i])
        if sheared:
            _shear(covariance, centre, slopes, grey, True)
        for row in range(size):
            for column in range(size):
                for i in range(BLOCK):
                    covariance[row, column, i] = -(covariance[row, column, i] + centre[row, i] * centre[column, i]) / 2
        for other in range(len(slopes)):  # by a slope: the mean of that coordinate times the likelihood's slope in δM
            add(by[edges[4] + other], of_grey[size], centre[other], 1.0)
            for row in range(size):
                add(by[edges[4] + other], of_grey[row], covariance[row, other], 2.0)
        store(result, start, found)
