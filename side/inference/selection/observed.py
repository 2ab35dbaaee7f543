"""S: the probability that the rules keep an observed light curve. It is a factor of that object's evidence.

If a rule reads the true peak magnitude m, S depends on the SN's coordinates. It is then replaced by the normal factor
in m that gives the same mass, mean and variance, across what the light curve leaves open of m. That is one step of
expectation propagation (Minka 2001), and follows the rule's parameters. So Z and P stay in step even where the limit
is sharp, or is far brighter than the population.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.special import erfc

from side.inference.selection.limits import Limits
from side.inference.tiles import Tile
from side.integrals.normal import Quadratic
from side.simulator.sky import Sky
from side.summaries.measures import LEAST_CHANCE, RuleMeasures, log_kept, peak_rules

_FAR = 7.0
"""Deviations beyond which a step has risen or fallen entirely. Further out, its gradient would underflow slowly."""
_NARROWEST = 0.05
"""A rule leaves at least this share of the variance of m."""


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
        return sum((terms[0] for *_, terms in self._peak_terms(rules, tile)), self._log_others(rules, tile))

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
                direction = tile.of(rules.by_coordinates)[:, :, *place].movedim(-1, 0).double().contiguous()
                site = (slope / left, (1 / left - 1) / variance.clamp(min=1e-12))
                quadratic = quadratic.plus_along(direction, estimate, *(part.double() for part in site))
        return quadratic._replace(constant=quadratic.constant + total)

    def _log_others(self, rules: RuleMeasures, tile: Tile) -> Tensor:
        if not self._other_free:
            return torch.zeros(())
        return log_kept(self.sky, tile.of(rules.measures), tile.free, self._other_free)

    def _peak_terms(self, rules: RuleMeasures, tile: Tile) -> Iterator[tuple[tuple[Tensor, Tensor], Tensor, Tensor]]:
        """Where the SNe's peaks lie among the measures, their variances, and ln of S's mean with two derivatives."""
        for limits in self._layers:
            number = limits.rule_of[tile.supernovae].clamp(min=0)
            place = (torch.arange(len(number)), number)
            peak, variance = tile.of(rules.measures)[:, :, *place], tile.of(rules.spread)[:, :, *place].square()
            found = torch.zeros(3, *tile.shape, len(number))
            for own, (middle, blur, drop, faint, log_scale) in limits.steps(tile):
                sharpness = (blur.square() + variance[..., own]).rsqrt()
                sigmas = ((middle - peak[..., own].nan_to_num(0, 0, 0)) * sharpness).clamp(-_FAR, _FAR)
                density = (-sigmas.square() / 2).exp() * sharpness
                each = torch.stack([erfc(sigmas * -math.sqrt(0.5)), density, density * sigmas * sharpness])
                passed, first, second = torch.tensordot(drop, each, ([0], [1]))
                mean = (passed / 2 + faint).clamp(min=LEAST_CHANCE)
                slope, bend = (part / (-math.sqrt(2 * math.pi) * mean) for part in (first, second))
                terms = torch.stack([mean.log() + log_scale, slope, bend - slope.square()])
                found = found.index_copy(-1, own, terms.expand(3, *tile.shape, -1))
            yield place, variance, found * peak.isfinite()  # a failed fit has no peak
