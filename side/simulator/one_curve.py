"""Compiled loops over single light curves: their fluxes and Jacobians, and their Gauss-Newton fits.

Fits are most of the work in simulating, classifying and searching for redshifts. Each takes its own number of small
steps, which suits a plain loop far better than a batch of tensors. Numba compiles these loops once, in about a quarter
of a minute, and keeps the result on disk. They share one file because Numba notices a change only in a loop's own file.

`side.simulator.derivatives` and `side.summaries.gauss_newton` are the ways in, and explain the mathematics.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from side.compiled import compiled

_FLUX_PER_MAG = 0.4 * math.log(10)
_BRIGHTEST = 40.0
"""The largest exponent, which keeps a wild trial step finite."""
_SECANT = 0.5
"""Days over which the template's rate is taken. It has a kink each day, and a posterior of Δt spans about this much."""
_TANGENT_R_V = (8.0, 0.7)
"""The range of R_V within which the dust law's tangent follows the fit."""
_LITTLE_DUST = 0.4
"""A_V, mag, below which the tangent moves to the pivot: a light curve's error in c (0.06) over the populations' spread
in 1/R_V (0.15). With less dust the fitted R_V is mostly noise, and a tangent there would be far from the true one."""
_CLEAR = 6.0
"""A point whose true flux is so many deviations above a survey's cut is never lost."""
_CONVERGED = 0.25
"""A fit ends when its next step would lower χ² by less than this. That step still enters the normal."""
_LONGEST_STEP = 2.0
"""The furthest that one step may move θ1 or Δt, in deviations of the reference prior."""
_NEARLY_THERE = 1.5
"""Once a step moves θ1 and Δt by less than this, in their own units, the search turns from log fluxes to fluxes."""
_compiled = partial(compiled, fastmath={"reassoc", "contract", "arcp", "nsz"})
"""The decorator of this file's loops, whose sums may be reordered for speed. NaN and infinity keep their meaning."""


class Tables(NamedTuple):
    """A survey's `ForwardModel` and its effects on fluxes, as plain arrays. Those classes explain the other members.

    Attributes:
        least: The flux below which each point would have been lost, or -∞.
        stretch_weights: Has no rows if the model has no second template.
        days: The templates' first phase, their rows in a day, and their rows in a rule.
        powers: The powers of R_V in the dust law, which is expanded about `pivot_r_v`.
        columns: Where the nuisances start among the parameters, and the places of θ1, Δt, any intrinsic colour, δM and
            A_V. The colour term follows A_V. A coordinate that is not fitted has -1.
        delta_t: The value of Δt if it is fixed.
    """

    channel: np.ndarray
    phase: np.ndarray
    least: np.ndarray
    held: np.ndarray
    slopes: np.ndarray
    rule: np.ndarray
    scale: np.ndarray
    basis: np.ndarray
    weights: np.ndarray
    stretch_weights: np.ndarray
    breaks: np.ndarray
    pieces: np.ndarray
    w0: np.ndarray
    days: tuple[float, float, int]
    powers: np.ndarray
    pivot_r_v: float
    columns: tuple[int, ...]
    delta_t: float


@_compiled
def dust_slopes(a_v: np.ndarray, colour: np.ndarray, powers: np.ndarray, pivot_r_v: float) -> np.ndarray:
    """The derivatives of A_V R_V^p by A_V and by c, shape (curves, powers, 2). It is homogeneous in the two."""
    found = np.empty((len(a_v), len(powers), 2), np.float32)
    for curve in range(len(a_v)):
        x = colour[curve] * a_v[curve] / (a_v[curve] ** 2 + _LITTLE_DUST**2)
        x = min(max(x, 1 / _TANGENT_R_V[0] - 1 / pivot_r_v), 1 / _TANGENT_R_V[1] - 1 / pivot_r_v)
        r_v = 1 / (x + 1 / pivot_r_v)
        for place, power in enumerate(powers):
            found[curve, place, 1] = by_colour = -power * r_v ** (power + 1)
            found[curve, place, 0] = r_v**power - x * by_colour
    return found


@_compiled
def _row(days: tuple[float, float, int], phase: float) -> tuple[int, np.float32]:
    """The row of the templates' weights before a phase, and the way from there to the next row."""
    place = (phase - days[0]) * days[1]
    place = min(place, days[2] - 1.0) if place > 0 else 0.0  # a phase of NaN must not read outside the table either
    row = min(int(place), days[2] - 2)
    return row, np.float32(place - row)


@_compiled
def _linearise(tables: Tables, start: int, at: np.ndarray, to_knots: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """FLUXCAL of one light curve, whose points begin at `start`. It also fills the Jacobian, shape (points, columns).

    Args:
        at: The parameters.
        to_knots: How each column moves the knots, shape (columns, knots).
    """
    weights, second, basis, pieces = tables.weights, tables.stretch_weights, tables.basis, tables.pieces
    nuisances, theta1, delta_t, c_int, delta_m, a_v = tables.columns
    count, nodes, phases, slopes = len(jacobian), weights.shape[1], pieces.shape[2], tables.slopes
    lengths, stretch = len(tables.w0) // phases, at[theta1]
    knots = tables.w0 + at @ to_knots[: len(at)]
    by_dust = dust_slopes(at[a_v : a_v + 1], at[a_v + 1 : a_v + 2], tables.powers, tables.pivot_r_v)[0]

    # Within a band: the exponent at each phase knot and node, and its derivatives by A_V, by c and by c_int.
    exponents, smooth = np.empty((phases, nodes), np.float32), np.zeros((3, nodes), np.float32)
    spline, spline_rate, terms = np.empty(phases, np.float32), np.empty(phases, np.float32), np.empty(nodes, np.float32)
    flux, by_knot = np.empty(count, np.float32), np.empty((count, phases * lengths), np.float32)
    direct, channel, first = np.zeros((count, 5), np.float32), -1, 0
    for point in range(count):
        if tables.channel[start + point] != channel:
            channel = tables.channel[start + point]
            first = tables.rule[channel] * tables.days[2]
            for node in range(nodes):
                smooth[0, node] = smooth[1, node] = 0
                for power in range(len(by_dust)):
                    smooth[0, node] += by_dust[power, 0] * basis[channel, lengths + power, node]
                    smooth[1, node] += by_dust[power, 1] * basis[channel, lengths + power, node]
                reddening = at[a_v] * smooth[0, node] + at[a_v + 1] * smooth[1, node]
                if c_int >= 0:
                    smooth[2, node] = basis[channel, -1, node]
                    reddening += at[c_int] * smooth[2, node]
                for knot in range(phases):
                    total = reddening
                    for length in range(lengths):
                        total += knots[knot * lengths + length] * basis[channel, length, node]
                    exponents[knot, node] = total

        phase, piece = tables.phase[start + point] - (at[delta_t] if delta_t >= 0 else tables.delta_t), 0
        while piece + 1 < len(pieces) and tables.breaks[piece + 1] < phase:
            piece += 1
        x = phase - tables.breaks[piece]
        for knot in range(phases):
            cubic, square, linear = pieces[piece, 0, knot], pieces[piece, 1, knot], pieces[piece, 2, knot]
            spline[knot] = ((cubic * x + square) * x + linear) * x + pieces[piece, 3, knot]
            spline_rate[knot] = (3 * cubic * x + 2 * square) * x + linear
        grey = at[delta_m] + tables.held[start + point]
        for nuisance in range(slopes.shape[1]):
            grey += slopes[start + point, nuisance] * at[nuisances + nuisance]

        (now, way), (late, late_way) = _row(tables.days, phase), _row(tables.days, phase + _SECANT / 2)
        early, early_way = _row(tables.days, phase - _SECANT / 2)
        now, late, early, total = first + now, first + late, first + early, np.float32(0)
        for node in range(nodes):
            exponent, rate = np.float32(-_FLUX_PER_MAG * grey), np.float32(0)
            for knot in range(phases):
                exponent += spline[knot] * exponents[knot, node]
                rate += spline_rate[knot] * exponents[knot, node]
            bounded = min(max(float(exponent), -2 * _BRIGHTEST), _BRIGHTEST)
            factor = np.exp(np.float32(bounded)) * tables.scale[channel, node]
            weight = _between(weights, now, way, node)
            change = _between(weights, late, late_way, node) - _between(weights, early, early_way, node)
            if len(second):
                own = _between(second, now, way, node)
                weight += stretch * own
                change += stretch * (_between(second, late, late_way, node) - _between(second, early, early_way, node))
                direct[point, 3] += factor * own
            terms[node] = term = factor * weight
            total += term
            direct[point, 4] -= term * rate + factor * change / np.float32(_SECANT)
            for place in range(3):
                direct[point, place] += term * smooth[place, node]
        flux[point] = total
        for length in range(lengths):
            total = np.float32(0)
            for node in range(nodes):
                total += terms[node] * basis[channel, length, node]
            for knot in range(phases):
                by_knot[point, knot * lengths + length] = spline[knot] * total

    np.dot(by_knot, to_knots.T, jacobian)
    for point in range(count):
        jacobian[point, delta_m] = by_magnitude = np.float32(-_FLUX_PER_MAG) * flux[point]
        for nuisance in range(slopes.shape[1]):
            jacobian[point, nuisances + nuisance] = by_magnitude * slopes[start + point, nuisance]
        for place, column in enumerate((a_v, a_v + 1, c_int, theta1, delta_t)):
            if column >= 0:
                jacobian[point, column] += direct[point, place]
    return flux


@_compiled
def _between(table: np.ndarray, row: int, way: np.float32, node: int) -> np.float32:
    return table[row, node] + way * (table[row + 1, node] - table[row, node])


@_compiled
def linearise(
    tables: Tables, spans: np.ndarray, at: np.ndarray, to_knots: np.ndarray, flux: np.ndarray, jacobian: np.ndarray
) -> None:
    """Fill the fluxes and Jacobians of some light curves. `spans` has each one's first point and number of points."""
    for curve in range(len(spans)):
        start, count = spans[curve, 0], spans[curve, 1]
        own = _linearise(tables, start, at[curve], to_knots, jacobian[curve, :count])
        for point in range(count):
            flux[curve, point] = own[point]


@_compiled
def _factor(design: np.ndarray, precision: np.ndarray, pull: np.ndarray, lower: np.ndarray) -> None:
    """Fill `lower` with the Cholesky factor of one light curve's normal equations. If there is none, it has NaN."""
    rows, size = design.astype(np.float64), len(lower)
    np.dot(rows.T, rows, lower)
    for column in range(len(pull)):
        lower[-1, column] += pull[column]
    for row in range(size):
        lower[row, row] = lower[row, row] * (1 + 1e-13) + precision[row]
        for column in range(row + 1):
            left = lower[row, column]
            for earlier in range(column):
                left -= lower[row, earlier] * lower[column, earlier]
            lower[column, row] = 0
            if column < row:
                lower[row, column] = left / lower[column, column]
            else:  # the data may be fitted exactly, so the last row's diagonal is not needed
                lower[row, row] = math.sqrt(left) if row < size - 1 else 1.0


@_compiled
def factor(design: np.ndarray, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """`GaussNewton.factor`, for a prior with this diagonal precision, and with this gradient for each light curve."""
    lower = np.empty((len(design), len(precision), len(precision)))
    for curve in range(len(design)):
        _factor(design[curve], precision, pull[curve], lower[curve])
    return lower


@_compiled
def _whiten(
    design: np.ndarray, data: np.ndarray, flux: np.ndarray, error: np.ndarray, least: np.ndarray, in_logs: bool
) -> float:
    """Whiten a Jacobian, and put the whitened residuals in its last column. Returns -2 ln of the likelihood.

    Args:
        least: The flux below which each point would have been lost. Its noise is then a normal that is cut off there,
            and it is whitened by that distribution's own mean and variance.
        in_logs: Compare the fluxes in asinh(flux / 2σ), a logarithm that allows negative ones.
    """
    cost = 0.0
    for point in range(len(flux)):
        scale, residual = 1.0 / error[point], (1.0 * data[point] - flux[point]) / error[point]
        room = (max(flux[point], 0.0) - least[point]) * scale
        if in_logs:
            measured, model = data[point] * scale / 2, flux[point] * scale / 2
            slope = math.sqrt(1 + measured**2)
            scale *= slope / math.sqrt(1 + model**2)
            residual = 2 * slope * (math.asinh(measured) - math.asinh(model))
        cost += residual**2
        if room < _CLEAR and not in_logs:
            kept = math.erfc(-room / math.sqrt(2)) / 2
            boost = math.exp(-(room**2) / 2) / math.sqrt(2 * math.pi) / kept
            deviation = math.sqrt(1 - boost * (boost + room))
            scale, residual, cost = scale * deviation, (residual - boost) / deviation, cost + 2 * math.log(kept)
        for column in range(design.shape[1]):
            design[point, column] *= np.float32(scale)
        design[point, -1] = residual
    return cost


@_compiled
def whiten(
    spans: np.ndarray, design: np.ndarray, data: np.ndarray, flux: np.ndarray, error: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """`_whiten` for some light curves, in their fluxes themselves. `least` is that of the whole survey."""
    costs = np.empty(len(spans))
    for curve in range(len(spans)):
        start, count = spans[curve, 0], spans[curve, 1]
        costs[curve] = _whiten(design[curve], data[curve], flux[curve, :count], error[curve], least[start:], False)
    return costs


@_compiled
def descend(
    tables: Tables,
    spans: np.ndarray,
    to_knots: np.ndarray,
    data: np.ndarray,
    error: np.ndarray,
    prior: np.ndarray,
    best: np.ndarray,
    steps: int,
) -> np.ndarray:
    """Move each row of `best` from its start to its light curve's best fit. Returns χ², with the prior's share.

    The model is nearly linear in log flux, so the search starts there and ends on the fluxes themselves.

    Args:
        data: FLUXCAL of shape (curves, points), with the errors `error`.
        prior: The mean and the deviation of each parameter, shape (2, parameters).
    """
    size, mean, width, costs = best.shape[1], prior[0], prior[1], np.full(len(spans), np.inf)
    precision, lower, (pull, move, at) = np.ones(size + 1), np.empty((size + 1, size + 1)), np.empty((3, size))
    for column in range(size):
        precision[column] = width[column] ** -2
    for curve in range(len(spans)):
        design, in_logs = np.empty((spans[curve, 1], size + 1), np.float32), True
        for column in range(size):
            at[column] = best[curve, column]
        for step in range(steps):
            flux = _linearise(tables, spans[curve, 0], at.astype(np.float32), to_knots, design)
            cost = _whiten(design, data[curve], flux, error[curve], tables.least[spans[curve, 0] :], in_logs)
            gain = reach = furthest = 0.0
            for column in range(size):
                pull[column] = (mean[column] - at[column]) * precision[column]
                cost += pull[column] * (mean[column] - at[column])
            better = cost < costs[curve]
            if better:
                _factor(design, precision, pull, lower)
                for column in range(size - 1, -1, -1):
                    left = lower[-1, column]
                    gain += left**2
                    for later in range(column + 1, size):
                        left -= lower[later, column] * move[later]
                    move[column] = left / lower[column, column]
                for column in tables.columns[1:3]:  # θ1 and Δt are the only coordinates that act far from linearly
                    if column >= 0:
                        furthest = max(furthest, abs(move[column]))
                        reach = max(reach, abs(move[column] / width[column]))
                better = math.isfinite(gain)

            # A trial that lowers χ² is kept and stepped from. Any other is moved half-way back.
            done = not in_logs and (gain if better else abs(cost - costs[curve])) < _CONVERGED
            for column in range(size):
                if better:
                    best[curve, column], costs[curve] = at[column], cost
                    at[column] += move[column] / max(reach / _LONGEST_STEP, 1.0)
                else:
                    at[column] = (at[column] + best[curve, column]) / 2
            if in_logs and ((better and furthest < _NEARLY_THERE) or step >= steps // 3):
                in_logs, costs[curve] = False, np.inf
            if done:
                break
    return costs
