"""The probability of selection as a closed form, for a survey whose limit reads only one magnitude m.

That is a true peak magnitude, or else the distance from a threshold (`side.inference.selection.thresholds`). Either is
very nearly linear in the locals (`side.inference.selection.magnitudes`).

So at one R_V it is a normal plus an exponential, and the mean of each of the rule's steps over that is two error
functions. The small term in θ1² skews the normal, which one term of an Edgeworth series allows for. No grid is needed,
so the result holds for any values of the globals. `side.inference.selection.fit_cuts` adds cuts on the fit.
"""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Exponential

from side.inference.selection.closed_form import FLOOR, mean_efficiency
from side.inference.selection.expansion import Expansion
from side.inference.selection.fit_cuts import FitCuts, Passing
from side.inference.selection.grid import quantiles
from side.inference.selection.limits import Limits
from side.inference.selection.magnitudes import PeakMagnitudes
from side.inference.selection.table import Priors
from side.inference.selection.thresholds import has_threshold, threshold_magnitudes
from side.inference.tiles import Tile
from side.integrals.dust import R_V_RANGE
from side.integrals.normal import Factor, Prior, as_normal
from side.priors.locals import dust_factor, standardisation
from side.priors.parameters import INTRINSIC_COLOUR
from side.simulator.propagation import DUST_POWERS
from side.simulator.sky import Sample, Sky
from side.survey.selection.rules import Cuts, PeakRule, chance

_R_V_DEVIATES, _R_V_WEIGHTS = (torch.tensor(part) for part in np.polynomial.hermite_e.hermegauss(7))
_R_V_SHARES = (_R_V_WEIGHTS / _R_V_WEIGHTS.sum()).float().view(-1, 1, 1, 1)
_BLUE_LESS_RED = torch.tensor([1.0, -1.0]).view(2, 1, 1, 1, 1)
_NORMAL_NODES, _DUST_NODES = torch.linspace(-6, 4, 41), 48
"""The cells from which `draw` takes the normal part, in its deviations, and how many it has for A_V."""
_MOST_DUST = 100.0
"""A larger mean A_V is taken as this, since single precision would lose so small a P. That makes P too large, and so
can only lower the posterior there."""


def has_closed_form(sample: Sample, priors: Priors, sky: Sky, thresholds: bool) -> bool:
    """Whether a sample's selection can be integrated here, under priors of these kinds."""
    limits = [rule for rule in sample.rules.values() if not isinstance(rule, Cuts)]
    normal = all(as_normal(priors[name]) is not None for name in ("theta1", "delta_M"))
    simple = len(limits) == 1 and isinstance(limits[0], PeakRule) and limits[0].reads_only_peak
    simple = (simple or sample.calibrators or (thresholds and has_threshold(sample, sky))) and len(sample.rules) <= len(
        limits
    ) + 1
    return simple and normal and isinstance(priors["A_V"], Exponential)


class PeakChance:
    """The selection of all such samples of a survey.

    Attributes:
        rows: The SNe that it covers.
        covered: Marks them among all of the survey's SNe.
        by_threshold: Marks those whose limit is a threshold.
    """

    def __init__(self, expansion: Expansion, samples: list[Sample]) -> None:
        self.expansion, sky = expansion, expansion.sky
        self.rows, parts = torch.cat([sample.rows for sample in samples]), []
        self.covered, self.by_threshold = torch.zeros(2, len(sky.survey), dtype=torch.bool)
        self.covered[self.rows] = True
        self.rules: dict[int, Tensor] = {}
        for sample in samples:
            if sample.calibrators:
                parts.append(PeakMagnitudes.unread(len(sample.rows), sky.offsets.size))
                continue
            if has_threshold(sample, sky):
                self.by_threshold[sample.rows] = True
                parts.append(threshold_magnitudes(expansion, sample))
                continue
            number, rule = next(item for item in sample.rules.items() if not isinstance(item[1], Cuts))
            assert isinstance(rule, PeakRule)
            self.rules[number] = torch.cat([self.rules.get(number, self.rows[:0]), sample.rows])
            parts.append(PeakMagnitudes.of(sky, sample, sky.bands(rule.band, sample)[0]))
        self.limits = Limits(sky, self.rules, self.by_threshold)
        places = torch.zeros_like(self.limits.rule_of).index_copy_(0, self.rows, torch.arange(len(self.rows)))
        self.magnitudes = PeakMagnitudes.join(parts, 0)[places]  # an SN that is not covered gets unused numbers
        self.cuts: FitCuts | None = None
        if any(isinstance(rule, Cuts) for sample in samples for rule in sample.rules.values()):
            self.cuts = FitCuts.join([FitCuts.of(expansion.summariser, sample) for sample in samples], 0)[places]

    def _offsets(self, tile: Tile) -> Tensor:
        """The shared offsets, counted from the selection's own centre. Shape (surveys, draws, offsets)."""
        offsets = self.expansion.sky.offsets
        return offsets(tile.free)[..., 0, :].float() if offsets.size else torch.zeros(*tile.shape, 0)

    def _stretch(self, priors: Priors, tile: Tile, offsets: Tensor) -> Passing:
        """The population of θ1 after any cuts on it."""
        stretch = as_normal(priors["theta1"])
        assert stretch is not None
        if self.cuts is None:
            return Passing(torch.ones(()), stretch.mean.float(), stretch.variance.float(), torch.zeros(()))
        return self.cuts[tile.supernovae].passing(stretch, offsets)

    def _normal_part(self, priors: Priors, tile: Tile, stretch: Passing, offsets: Tensor) -> Tensor:
        """The mean, variance and third cumulant of m without dust, shape (3, surveys, draws, SNe)."""
        own, grey = self.magnitudes[tile.supernovae], as_normal(priors["delta_M"])
        assert grey is not None
        bend, halfway = own.by_stretch_squared * stretch.variance, own.by_stretch_squared * stretch.mean
        by_stretch = own.by_stretch + tile.slopes.get("theta1", 0.0)
        slope = torch.add(by_stretch, halfway, alpha=2)
        linear = slope.square() * stretch.variance
        mean = torch.addcmul(grey.mean.float() + bend, by_stretch + halfway, stretch.mean)
        mean = mean + offsets @ own.by_offsets.T
        variance = torch.addcmul(own.variance + grey.variance.float() + linear, bend, bend, value=2)
        if (colour := _colour(priors)) is not None:
            by_colour = own.by_colour + tile.slopes[INTRINSIC_COLOUR]
            mean, variance = (
                mean + by_colour * colour.mean.float(),
                variance + by_colour.square() * colour.variance.float(),
            )
        parts = (mean + own.base, variance, torch.addcmul(slope**3 * stretch.third, linear, bend, value=6))
        return torch.stack([part.expand(*tile.shape, len(own.base)) for part in parts])

    def _dust_slopes(self, r_v: Tensor, tile: Tile) -> Tensor:
        """a(R_V) at some values of R_V, shape (values, surveys, draws, SNe), or one that broadcasts to it."""
        powers = r_v[..., None] ** torch.tensor(DUST_POWERS)
        by_dust = self.magnitudes.by_dust[tile.supernovae]
        found = powers[..., 0, :] @ by_dust.T if r_v.shape[-1] == 1 else (powers * by_dust).sum(-1)
        return found.clamp(min=1e-2)

    def log_chance(self, tile: Tile, priors: Priors) -> Tensor:
        """ln P, shape (surveys, draws, SNe). It is 0 for the SNe that are not covered."""
        offsets, tau, (r_v, share) = self._offsets(tile), _mean_dust(priors), _two_nodes(priors["R_V"])
        stretch, tau = self._stretch(priors, tile, offsets), tau * dust_factor(tile.dust_power, r_v)
        mean, variance, third = self._normal_part(priors, tile, stretch, offsets)
        shape, dust = mean.shape, self._dust_slopes(r_v, tile) * tau
        if self.cuts is not None:
            redder = self.cuts[tile.supernovae].redder(tau, r_v, offsets, _colour(priors))
            mean, share = mean - dust * redder.log(), share * stretch.share * redder * _BLUE_LESS_RED
        mean, dust, share = (part.reshape(-1, *shape) for part in torch.broadcast_tensors(mean, dust, share))
        rules = self.limits.efficiencies(tile)
        found = mean_efficiency(rules, mean, variance, third, dust, share).clamp(FLOOR, 1).log().float()
        return (found + rules.log_scale).where(self.covered[tile.supernovae], 0.0)

    def beyond(self, priors: Priors, tile: Tile) -> dict[str, Tensor]:
        """There is no grid to leave."""
        return {}

    @torch.no_grad()
    def draw(self, priors: Priors, tile: Tile, count: int) -> dict[str, Tensor]:
        """Draws of θ1, δM, A_V and any colour for the selected SNe in `rows`, shape (count, SNe), at one value of the
        globals.

        R_V is taken at its median, and m as linear in θ1. Any cuts on the colour are left out.
        """
        stretch = self._stretch(priors, tile, offsets := self._offsets(tile))
        mean, variance, _ = self._normal_part(priors, tile, stretch, offsets)[:, 0, 0].float()
        tau = _mean_dust(priors).flatten().expand_as(mean)
        dimming = tau * self._dust_slopes(_r_v_at(priors["R_V"], torch.zeros(1, dtype=torch.float64)), tile).flatten()
        dust_cells = -(-(torch.arange(_DUST_NODES) + 0.5) / _DUST_NODES).log1p()
        peak = (mean + variance.sqrt() * _NORMAL_NODES[:, None, None] + dimming * dust_cells[:, None]).flatten(0, 1)
        weight = ((peak < 0) | ~self.by_threshold).float()
        for number, own in self.rules.items():
            free = {key: tile.free[name][0, 0] for key, name in self.expansion.sky.free[number].items()}
            weight[:, own] = chance(self.expansion.sky.rules[number], peak[:, own], free)
        weight = (weight + FLOOR) * (-_NORMAL_NODES.square() / 2).exp().repeat_interleave(_DUST_NODES)[:, None]
        cell = weight.T.multinomial(count, True).T
        deviate = _NORMAL_NODES[cell // _DUST_NODES] + (torch.rand(cell.shape) - 0.5) * _NORMAL_NODES.diff()[0]
        found = {
            "A_V": -tau * (-(cell % _DUST_NODES + torch.rand(cell.shape)) / _DUST_NODES).clamp(min=-1 + 1e-7).log1p()
        }

        # Draw each term of the normal part, and then share out what their sum lacks, in proportion to their variances.
        normals = {
            name: factor
            for name in ("delta_M", "theta1", INTRINSIC_COLOUR)
            if name in priors and (factor := as_normal(priors[name]))
        }
        normals["theta1"] = Factor(stretch.mean, stretch.variance)
        by_stretch = (
            self.magnitudes.by_stretch + 2 * self.magnitudes.by_stretch_squared * normals["theta1"].mean.flatten()
        )
        of_grey = {name: slope.flatten() for name, slope in tile.slopes.items()}
        direct = {"delta_M": torch.ones(()), "theta1": by_stretch, INTRINSIC_COLOUR: self.magnitudes.by_colour}
        slopes = {name: slope + of_grey.get(name, 0.0) for name, slope in direct.items()}
        noise = {name: factor.variance.flatten().sqrt() * torch.randn(cell.shape) for name, factor in normals.items()}
        drawn = sum(slopes[name] * noise[name] for name in normals) + self.magnitudes.variance.sqrt() * torch.randn(
            cell.shape
        )
        lacking = (deviate * variance.sqrt() - drawn) / variance
        for name, factor in normals.items():
            found[name] = factor.mean.flatten() + noise[name] + factor.variance.flatten() * slopes[name] * lacking
        found["delta_M"] = found["delta_M"] + standardisation(of_grey, found)
        return {name: draws[:, self.rows].float() for name, draws in found.items()}


def _colour(priors: Priors) -> Factor | None:
    return as_normal(priors[INTRINSIC_COLOUR]) if INTRINSIC_COLOUR in priors else None


def _r_v_at(prior: Prior, deviates: Tensor) -> Tensor:
    """Some quantiles of R_V, along a new first axis."""
    return quantiles(prior, deviates.view(-1, 1, 1, 1)).clamp(*R_V_RANGE)


def _mean_dust(priors: Priors) -> Tensor:
    assert isinstance(priors["A_V"], Exponential)
    return priors["A_V"].rate.reciprocal().float().clamp(max=_MOST_DUST)


def _two_nodes(prior: Prior) -> tuple[Tensor, Tensor]:
    """Two values of R_V that have the first three moments of ln R_V, and their weights, along a new first axis.

    P is nearly a power of R_V, so these integrate it as well as all of the quantiles would.
    """
    weights, logs = _R_V_SHARES, _r_v_at(prior, _R_V_DEVIATES).log()
    mean = (weights * logs).sum(0)
    away = logs - mean
    variance = (weights * away.square()).sum(0) + 1e-8
    skew = (weights * away.square() * away).sum(0) / variance / 2
    sides = (variance + skew.square()).sqrt() * torch.tensor([-1.0, 1.0]).view(2, 1, 1, 1)
    return (mean + skew + sides).exp(), (1 - skew / sides) / 2
