"""The mean of a smooth step Φ((place - m) / blur), when m is a normal plus an exponential.

With s² the sum of the normal's variance and blur², z = (place - mean) / s, and r = s / the exponential's mean, it is

    K = Φ(z) - D,      D = exp(r² / 2 - r z) Φ(z - r)

D is the share of the SNe that would be bright enough without their dust, but are not with it. The derivatives of K are
r D by z, and φ(z) - (r - z) D by r. A skewed normal also needs the third derivative by z, T = r³ D - r (r + z) φ(z).
"""

import math
from functools import partial

import numpy as np
from torch import Tensor

from side.compiled import BLOCK, ROOT_2PI, add, compiled, exp, inlined, load, looped, mean_excess, store
from side.inference.selection.limits import Efficiencies

FLOOR = 1e-12
"""The least probability, which keeps its logarithm finite."""
_LEAST_DUST = 1e-3
"""A smaller mean of the exponential is taken as this, mag. T would lose its digits."""
_KIND, _FAINT, _SHIFT, _SCALE, _VARIANCE, _THIRD, _POPULATIONS = range(7)
"""The rows of the efficiency's inputs. From the last on come the populations' means, dusts and shares."""
_MEAN, _DUST, _SHARPNESS, _Z, _R, _SUMS = range(_POPULATIONS, _POPULATIONS + 6)
"""Further rows of its work on one population. The sharpness is 1 / s."""


@inlined
def _parts(z: float, r: float) -> tuple[float, float, float]:
    """φ(z), Φ(-|z|) and D."""
    density, gap = exp(-(z**2) / 2) / ROOT_2PI, abs(r - z)
    tail, dimmed = density / (abs(z) + mean_excess(abs(z))), density / (gap + mean_excess(gap))
    whole = exp(r * (r / 2 - z))
    return density, tail, dimmed if r > z else whole - dimmed


@compiled
def _beyond(table: np.ndarray, found: np.ndarray) -> None:
    work = np.zeros((5, BLOCK))
    for start in range(0, table.shape[1], BLOCK):
        load(table, start, work[3:])
        for i in range(BLOCK):
            z, r = work[3, i], work[4, i]
            density, tail, dimmed = _parts(z, r)
            work[0, i] = dimmed + (tail if z > 0 else 1 - tail)
            work[1, i], work[2, i] = -r * dimmed, (r - z) * dimmed - density
        store(work, start, found)


def beyond(z: Tensor, rate: Tensor) -> Tensor:
    """1 - K. The shapes of z and r broadcast."""
    return looped(_beyond, [], [z, rate])[0]


@compiled
def has_kind(kinds: np.ndarray, kind: float) -> bool:
    """Whether any SN of a block has this kind of rule."""
    count = 0
    for i in range(BLOCK):
        count += kinds[i] == kind
    return count > 0


@compiled
def _efficiency(steps: np.ndarray, table: np.ndarray, found: np.ndarray) -> None:
    """`mean_efficiency`. It keeps two sums, each with its derivatives by the inputs: of K, and of T / s³."""
    count = (len(table) - _POPULATIONS) // 3
    given, sums = np.zeros((len(table), BLOCK)), np.empty((2, 1 + len(table), BLOCK))
    work = np.empty((_SUMS + 10, BLOCK))
    for start in range(0, table.shape[1], BLOCK):
        load(table, start, given)
        load(given[:_POPULATIONS], 0, work)
        sums.fill(0)
        for own in range(count):
            mean, dust, share = _POPULATIONS + own, _POPULATIONS + count + own, _POPULATIONS + 2 * count + own
            work[_SUMS:].fill(0)
            for i in range(BLOCK):
                work[_MEAN, i], work[_DUST, i], work[_SUMS, i] = given[mean, i], given[dust, i], given[_FAINT, i]
            for step in range(len(steps)):
                kind, place, blur, drop = steps[step]
                if not has_kind(given[_KIND], kind):
                    continue
                for i in range(BLOCK):
                    work[_SHARPNESS, i] = 1 / math.sqrt(work[_VARIANCE, i] + (blur * work[_SCALE, i]) ** 2)
                    work[_Z, i] = (place + work[_SHIFT, i] - work[_MEAN, i]) * work[_SHARPNESS, i]
                    work[_R, i] = 1 / (work[_SHARPNESS, i] * work[_DUST, i])
                for i in range(BLOCK):
                    z, r, weight = work[_Z, i], work[_R, i], drop * (work[_KIND, i] == kind)
                    density, tail, dimmed = _parts(z, r)
                    kept, by_r = (1 - tail if z > 0 else tail) - dimmed, density - (r - z) * dimmed
                    _add_step(work, _SUMS, i, blur, weight, 0, kept, r * dimmed, by_r)
                    third, weight = r * (r**2 * dimmed - (r + z) * density), weight * work[_SHARPNESS, i] ** 3
                    by_r = r**2 * (3 * dimmed - r * by_r) - (z + 2 * r) * density
                    _add_step(work, _SUMS + 5, i, blur, weight, 3, third, r * ((z**2 - 1) * density - third), by_r)
            for which in range(2):
                term = _SUMS + 5 * which
                for later, row in enumerate((-1, _SHIFT, dust, _VARIANCE, _SCALE)):
                    add(sums[which, 1 + row], given[share], work[term + later], 1.0)
                add(sums[which, 1 + mean], given[share], work[term + 1], -1.0)
                load(work[term : term + 1], 0, sums[which, 1 + share :])
        for i in range(BLOCK):
            # The factor is exp(asinh q), which is Edgeworth's 1 + q if that is near 1, and is always positive.
            total = max(sums[0, 0, i], FLOOR)
            q = -given[_THIRD, i] / 6 * sums[1, 0, i] / total
            root = math.sqrt(1 + q**2)
            factor = q + root if q > 0 else 1 / (root - q)
            work[0, i], work[1, i] = total * factor, factor * (1 - q / root) * (total > FLOOR)
            work[2, i], work[3, i] = -given[_THIRD, i] / 6 * factor / root, -sums[1, 0, i] / 6 * factor / root
        for row in range(1, len(found)):
            for i in range(BLOCK):
                sums[0, row, i] = work[1, i] * sums[0, row, i] + work[2, i] * sums[1, row, i]
        load(work[:1], 0, sums[0])
        load(work[3:4], 0, sums[0, 1 + _THIRD :])
        store(sums[0], start, found)


@inlined
def _add_step(
    work: np.ndarray, row: int, i: int, blur: float, weight: float, power: int, term: float, by_z: float, by_r: float
) -> None:
    """Add a term to one row, and to the next four its derivatives by the shift, the dust, the variance and the scale.

    Args:
        power: The weight falls as this power of s.
    """
    z, r, sharpness = work[_Z, i], work[_R, i], work[_SHARPNESS, i]
    by_variance = weight * (r * by_r - z * by_z - power * term) * sharpness**2 / 2
    work[row, i] += weight * term
    work[row + 1, i] += weight * by_z * sharpness
    work[row + 2, i] -= weight * by_r * r**2 * sharpness
    work[row + 3, i] += by_variance
    work[row + 4, i] += 2 * by_variance * blur**2 * work[_SCALE, i]


def mean_efficiency(
    rules: Efficiencies, mean: Tensor, variance: Tensor, third: Tensor, dust: Tensor, share: Tensor
) -> Tensor:
    """The mean of each SN's steps over a sum of several such populations, shape (surveys, draws, SNe).

    Args:
        mean: The mean of each population's normal, shape (populations, surveys, draws, SNe).
        variance: The variance of all the normals, shape (surveys, draws, SNe).
        third: The normals' third cumulant, which must be small.
        dust: The mean of each population's exponential, in the shape of `mean`.
        share: The weight of each population, in that shape too. It may be negative.
    """
    numbers = [rules.kind, rules.faint, rules.shift, rules.scale, variance, third]
    return looped(partial(_efficiency, rules.steps), [mean, dust.clamp(min=_LEAST_DUST), share], numbers)[0]
