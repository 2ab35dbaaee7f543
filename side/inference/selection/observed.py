"""S: the probability that the rules keep an observed light curve. It is a factor of that object's evidence.

If a rule reads the true peak magnitude m, S depends on the SN's coordinates. It is then replaced by the normal factor
in m that gives the same mass, mean and variance, across what the light curve leaves open of m. That is one step of
expectation propagation (Minka 2001), and follows the rule's parameters. So Z and P stay in step even where the limit
is sharp, or is far brighter than the population.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from side.compiled import BLOCK, ROOT_2PI, compiled, exp, load, looped, mean_excess, store
from side.inference.selection.closed_form import has_kind
from side.inference.selection.limits import Limits
from side.inference.tiles import Tile
from side.integrals.normal import Quadratic
from side.simulator.sky import Sky
from side.summaries.measures import LEAST_CHANCE, RuleMeasures, log_kept, peak_rules

_NARROWEST = 0.05
"""A rule leaves at least this share of the variance of m."""
_Terms = tuple[Tensor, Tensor, Tensor]


class Observed:
    """S for the objects of one survey's cadence."""

    def __init__(self, sky: Sky) -> None:
        self.sky, peaks = sky, peak_rules(sky)
        self._other_free = [number for number, names in enumerate(sky.free) if names and number not in peaks]
        layers: dict[int, dict[int, Tensor]] = defaultdict(dict)  # each sample's first such rule, its second, and so on
        for sample in sky.samples:
            for layer, number in enumerate(number for number in sample.rules if number in peaks):
                layers[layer][number] = torch.cat([layers[layer].get(number, sample.rows[:0]), sample.rows])
        self._layers = [Limits(sky, rows) for rows in layers.values()]

    def log_chance(self, rules: RuleMeasures, tile: Tile) -> Tensor:
        """ln S at each object's best fit, but for the factors that are the same at all globals and in all rows."""
        peaks = self._peak_terms(replace(rules, by_offsets=None), tile)  # a contaminant's row ignores the offsets
        return sum((terms[0] for *_, terms in peaks), self._log_others(rules, tile))

    def times(self, quadratic: Quadratic, estimate: Tensor, rules: RuleMeasures, tile: Tile) -> Quadratic:
        """Each SN's likelihood times S. `estimate` is the u of its best fit, shape (coordinates, ..., SNe)."""
        total = self._log_others(rules, tile)
        if rules.slope is not None:
            quadratic = quadratic.plus_along(tile.of(rules.slope).movedim(-1, 0), estimate, torch.ones(()), None)
        for place, variance, (log_mean, slope, curvature) in self._peak_terms(rules, tile):
            total = total + log_mean
            if rules.by_coordinates is not None:
                left = torch.addcmul(torch.ones(()), curvature.clamp(max=0), variance).clamp(min=_NARROWEST)
                total = total - (left.log() + slope.square() * variance / left) / 2
                direction = _of_rule(tile.of(rules.by_coordinates).movedim(-1, 0), place).double()
                site = (slope / left, (1 / left - 1) / variance.clamp(min=1e-12))
                quadratic = quadratic.plus_along(direction, estimate, *site)
        return quadratic._replace(constant=quadratic.constant + total)

    def _log_others(self, rules: RuleMeasures, tile: Tile) -> Tensor:
        if not self._other_free:
            return torch.zeros(())
        return log_kept(self.sky, tile.of(rules.measures), tile.free, self._other_free)

    def _peak_terms(self, rules: RuleMeasures, tile: Tile) -> Iterator[tuple[Tensor, Tensor, _Terms]]:
        """Where the SNe's peaks lie among the measures, their variances, and ln of S's mean with two derivatives."""
        for layer, limits in enumerate(self._layers):
            place = limits.rule_of[tile.supernovae].clamp(min=0)
            peak, variance = _of_rule(tile.of(rules.measures), place), _of_rule(tile.of(rules.spread), place).square()
            if rules.by_offsets is not None:  # P follows the offsets, so Z must too
                peak = peak + tile.shared.float() @ rules.by_offsets[tile.surveys, tile.supernovae, layer].mT
            own, fitted = limits.efficiencies(tile), peak.isfinite()  # a failed fit has no peak, and so no steps
            numbers = [own.kind.where(fitted, -1), own.faint.where(fitted, 1.0), own.shift - peak.nan_to_num(0, 0, 0)]
            numbers += [own.scale, variance.nan_to_num(0, 0, 0)]
            log_mean, slope, curvature = looped(partial(_mean_of_steps, own.steps), [], numbers, 3)
            yield place, variance, (log_mean + own.log_scale * fitted, slope, curvature)


def _of_rule(measures: Tensor, place: Tensor) -> Tensor:
    """Each SN's own one of some measures of shape (..., SNe, rules)."""
    return measures.gather(-1, place[:, None].expand(*measures.shape[:-1], 1))[..., 0]


@compiled
def _mean_of_steps(steps: np.ndarray, table: np.ndarray, found: np.ndarray) -> None:
    """ln of S's mean over a normal m, and its two derivatives by that normal's mean.

    The work's first rows are the inputs: each SN's kind, its `faint`, its shift less the mean, its scale, and the
    variance, which is data and needs no derivative. Then come S's mean with its first three derivatives by the shift,
    and the derivatives of the first three of those by the scale.
    """
    work, result = np.empty((12, BLOCK)), np.zeros((3 + 3 * 5, BLOCK))
    for start in range(0, table.shape[1], BLOCK):
        work.fill(0)
        load(table, start, work)
        for step in range(len(steps)):
            kind, place, blur, drop = steps[step]
            if not has_kind(work[0], kind):
                continue
            for i in range(BLOCK):
                sharpness = 1 / math.sqrt(work[4, i] + (blur * work[3, i]) ** 2 + 1e-24)
                z, weight = (place + work[2, i]) * sharpness, drop * (work[0, i] == kind)
                density = weight * exp(-(z**2) / 2) / ROOT_2PI
                tail, second = density / (abs(z) + mean_excess(abs(z))), -z * density * sharpness**2
                third, widening = (z**2 - 1) * density * sharpness**3, blur**2 * work[3, i]
                work[5, i] += weight - tail if z > 0 else tail
                work[6, i] += density * sharpness
                work[7, i] += second
                work[8, i] += third
                work[9, i] += widening * second
                work[10, i] += widening * third
                work[11, i] += widening * second * (z**2 - 3) * sharpness**2
        for i in range(BLOCK):
            mean = max(work[1, i] + work[5, i], LEAST_CHANCE)
            first, second, live = work[6, i] / mean, work[7, i] / mean, (mean > LEAST_CHANCE) / mean
            result[0, i], result[1, i], result[2, i] = math.log(mean), -first, second - first**2
            for row, place in ((2, 6), (3, 9)):  # by the shift, and by the scale
                of_log = work[place, i] * live
                of_first = work[place + 1, i] * live - first * of_log
                result[3 + row, i], result[8 + row, i] = of_log, -of_first
                result[13 + row, i] = work[place + 2, i] * live - second * of_log - 2 * first * of_first
        store(result, start, found)
