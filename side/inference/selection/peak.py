"""The probability of selection as a closed form, for a survey whose one rule reads only a true peak magnitude.

That magnitude is very nearly linear in the locals and in the shared offsets x:

    m = m0 + δM + b θ1 + b' θ1² + scatter from ε + slopes·x + a(R_V) A_V

So at one R_V it is a normal plus an exponential, and the mean of each of the rule's steps over that is two error
functions. The small term in θ1² skews the normal, which one term of an Edgeworth series allows for. No grid is needed,
so the result holds for any values of the globals.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Exponential

from side.inference.selection.closed_form import FLOOR, mean_efficiency
from side.inference.selection.expansion import Expansion
from side.inference.selection.grid import quantiles
from side.inference.selection.table import Priors
from side.inference.tiles import Tile
from side.integrals.dust import R_V_RANGE
from side.integrals.normal import Prior, as_normal
from side.priors.parameters import PARAMETERS
from side.simulator.propagation import DUST_POWERS
from side.simulator.sky import Sample, Sky, normal_light
from side.survey.selection.rules import PeakRule, chance, magnitude, parameters_of
from side.tensors import Tensors

_R_V_DEVIATES, _R_V_WEIGHTS = (torch.tensor(part) for part in np.polynomial.hermite_e.hermegauss(7))
_NORMAL_NODES, _DUST_NODES = torch.linspace(-6, 4, 41), 48
"""The cells from which `draw` takes the normal part, in its deviations, and how many it has for A_V."""


@dataclass(frozen=True)
class PeakMagnitudes(Tensors):
    """The terms of each SN's m, in mag. Each shape starts with (SNe,).

    Attributes:
        base: m0.
        by_stretch: b.
        by_stretch_squared: b'.
        variance: The variance that ε and the effects' nuisances give.
        by_dust: The coefficient of each power of R_V in a(R_V), shape (SNe, powers).
        by_offsets: The slopes, shape (SNe, offsets).
    """

    base: Tensor
    by_stretch: Tensor
    by_stretch_squared: Tensor
    variance: Tensor
    by_dust: Tensor
    by_offsets: Tensor

    @classmethod
    def of(cls, sky: Sky, sample: Sample, band: str) -> "PeakMagnitudes":
        """Linearise the forward model about a typical SN."""
        view, model = sky.peak_view(band, sample, sample.rows), sky.simulator.flux
        size = model.epsilon_size + sky.offsets.slopes.shape[1]
        typical = {
            name: torch.full((len(sample.rows),), PARAMETERS[name].typical) for name in ("A_V", "R_V", "delta_M")
        }
        dust = torch.stack(model.dust_and_grey(typical)[0], -1).requires_grad_()
        # The typical SN comes first. Then θ1 and each unit normal step up and down, to the Gauss-Hermite nodes.
        steps = torch.cat([torch.zeros(1, 1 + size), torch.eye(1 + size), -torch.eye(1 + size)])[:, None] * 3**0.5
        values = sky.with_held_sed({"theta1": steps[..., 0], "epsilon": steps[..., 1:], "dust": dust})
        with torch.enable_grad():
            flux = normal_light(view, values) * sky.dimming(view, values, sky.offsets.held[view.points])
            found = magnitude(flux[..., 0])
            (by_dust,) = torch.autograd.grad(found[0].sum(), dust)
        usual, up, down = found.detach().split([1, 1 + size, 1 + size])
        slopes, curvatures = (up - down) / (2 * 3**0.5), ((up + down) / 2 - usual) / 3
        base = usual[0] + curvatures[1:].sum(0) - (by_dust * dust.detach()).sum(-1)
        return cls(base, slopes[0], curvatures[0], slopes[1:].square().sum(0), by_dust, sky.band_offsets(view))


def has_closed_form(sample: Sample, priors: Priors) -> bool:
    """Whether a sample's selection can be integrated here, under priors of these kinds."""
    rule, *others = sample.rules.values()
    normal = all(as_normal(priors[name]) is not None for name in ("theta1", "delta_M"))
    simple = isinstance(rule, PeakRule) and rule.reads_only_peak and not others
    return simple and normal and isinstance(priors["A_V"], Exponential)


class PeakChance:
    """The selection of all such samples of a survey.

    Attributes:
        rows: The SNe that it covers.
    """

    def __init__(self, expansion: Expansion, samples: list[Sample]) -> None:
        self.expansion, sky = expansion, expansion.sky
        self.rows = torch.cat([sample.rows for sample in samples])
        self.rules: dict[int, PeakRule] = {}
        self.rule_of = torch.full((len(sky.survey),), -1)
        parts = []
        for sample in samples:
            ((number, rule),) = sample.rules.items()
            assert isinstance(rule, PeakRule)
            self.rules[number], self.rule_of[sample.rows] = rule, number
            parts.append(PeakMagnitudes.of(sky, sample, sky.bands(rule.band, sample)[0]))
        places = torch.zeros_like(self.rule_of).index_copy_(0, self.rows, torch.arange(len(self.rows)))
        self.magnitudes = PeakMagnitudes.join(parts, 0)[places]  # an SN that is not covered gets unused numbers

    def _parameters(self, number: int, tile: Tile) -> dict[str, Tensor]:
        return {key: tile.free[name] for key, name in self.expansion.sky.free[number].items()}

    def _normal_part(self, priors: Priors, tile: Tile) -> Tensor:
        """The mean, variance and third cumulant of m without dust, shape (3, surveys, draws, SNe)."""
        own, grey, stretch = self.magnitudes[tile.supernovae], as_normal(priors["delta_M"]), as_normal(priors["theta1"])
        assert grey is not None and stretch is not None
        bend = own.by_stretch_squared * stretch.variance
        linear = (own.by_stretch + 2 * own.by_stretch_squared * stretch.mean).square() * stretch.variance
        mean = own.base + grey.mean + (own.by_stretch + own.by_stretch_squared * stretch.mean) * stretch.mean + bend
        if tile.point.probed is not None and own.by_offsets.shape[-1]:
            mean = mean + tile.point.probed[..., len(self.expansion.names) :] @ own.by_offsets.double().T
        variance = own.variance + grey.variance + linear + 2 * bend.square()
        shape = (*tile.point.values.shape[:2], len(own.base))
        return torch.stack([part.expand(shape) for part in (mean, variance, 6 * linear * bend)])

    def _dust_slopes(self, prior: Prior, tile: Tile, deviates: Tensor) -> Tensor:
        """a(R_V) at some quantiles of R_V, shape (quantiles, surveys, draws, SNe), or one that broadcasts to it."""
        r_v, by_dust = quantiles(prior, deviates.view(-1, 1, 1, 1)).clamp(*R_V_RANGE), self.magnitudes.by_dust
        total = torch.zeros(())
        for coefficient in by_dust[tile.supernovae].T.flip(0):
            total = torch.addcmul(coefficient, total, r_v)
        return (total * r_v ** DUST_POWERS[0]).clamp(min=1e-2)

    def log_chance(self, priors: Priors, tile: Tile) -> Tensor:
        """ln P, shape (surveys, draws, SNe). It is 0 for the SNe that are not covered."""
        cumulants = self._normal_part(priors, tile)
        shape = cumulants.shape[1:]
        slopes, first_weight = _two_nodes(self._dust_slopes(priors["R_V"], tile, _R_V_DEVIATES))
        dust, first_weight = (slopes * _mean_dust(priors)).expand(2, *shape), first_weight.expand(shape)
        found, rule_of = cumulants.new_zeros(shape), self.rule_of[tile.supernovae]
        for number, rule in self.rules.items():
            if len(own := (rule_of == number).nonzero()[:, 0]):
                steps = rule.steps(**parameters_of(rule, self._parameters(number, tile)))
                parts = (part.index_select(-1, own) for part in (cumulants, dust, first_weight))
                found = found.index_copy(-1, own, mean_efficiency(steps, *parts).clamp(FLOOR, 1).log())
        return found

    def beyond(self, priors: Priors, tile: Tile) -> dict[str, Tensor]:
        """There is no grid to leave."""
        return {}

    @torch.no_grad()
    def draw(self, priors: Priors, tile: Tile, count: int) -> dict[str, Tensor]:
        """Draws of θ1, δM and A_V for the selected SNe in `rows`, shape (count, SNe), at one value of the globals.

        R_V is taken at its median, and m as linear in θ1.
        """
        mean, variance, _ = self._normal_part(priors, tile)[:, 0, 0].float()
        tau = _mean_dust(priors).flatten().expand_as(mean)
        dimming = tau * self._dust_slopes(priors["R_V"], tile, torch.zeros(1, dtype=torch.float64)).flatten()
        dust_cells = -(-(torch.arange(_DUST_NODES) + 0.5) / _DUST_NODES).log1p()
        peak = (mean + variance.sqrt() * _NORMAL_NODES[:, None, None] + dimming * dust_cells[:, None]).flatten(0, 1)
        weight = torch.ones_like(peak)
        for number, rule in self.rules.items():
            own = self.rule_of == number
            weight[:, own] = chance(rule, peak[:, own], {k: v[0, 0] for k, v in self._parameters(number, tile).items()})
        weight = (weight + FLOOR) * (-_NORMAL_NODES.square() / 2).exp().repeat_interleave(_DUST_NODES)[:, None]
        cell = weight.T.multinomial(count, True).T
        deviate = _NORMAL_NODES[cell // _DUST_NODES] + (torch.rand(cell.shape) - 0.5) * _NORMAL_NODES.diff()[0]
        found = {
            "A_V": -tau * (-(cell % _DUST_NODES + torch.rand(cell.shape)) / _DUST_NODES).clamp(min=-1 + 1e-7).log1p()
        }

        # Draw each term of the normal part, and then share out what their sum lacks, in proportion to their variances.
        normals = {name: factor for name in ("delta_M", "theta1") if (factor := as_normal(priors[name]))}
        by_stretch = (
            self.magnitudes.by_stretch + 2 * self.magnitudes.by_stretch_squared * normals["theta1"].mean.flatten()
        )
        slopes: Mapping[str, Tensor | float] = {"delta_M": 1.0, "theta1": by_stretch}
        noise = {name: factor.variance.flatten().sqrt() * torch.randn(cell.shape) for name, factor in normals.items()}
        drawn = sum(slopes[name] * noise[name] for name in normals) + self.magnitudes.variance.sqrt() * torch.randn(
            cell.shape
        )
        lacking = (deviate * variance.sqrt() - drawn) / variance
        for name, factor in normals.items():
            found[name] = factor.mean.flatten() + noise[name] + factor.variance.flatten() * slopes[name] * lacking
        return {name: draws[:, self.rows].float() for name, draws in found.items()}


def _mean_dust(priors: Priors) -> Tensor:
    assert isinstance(priors["A_V"], Exponential)
    return priors["A_V"].rate.reciprocal()


def _two_nodes(slopes: Tensor) -> tuple[Tensor, Tensor]:
    """Two values of a(R_V) that have the first three moments of ln a, and the weight of the first.

    P is nearly a power of a, so these integrate it as well as all of the quantiles would.
    """
    weights, logs = (_R_V_WEIGHTS / _R_V_WEIGHTS.sum()).float().view(-1, 1, 1, 1), slopes.log()
    mean = (weights * logs).sum(0)
    away = logs - mean
    variance = (weights * away.square()).sum(0) + 1e-8
    skew = (weights * away.square() * away).sum(0) / variance / 2
    half = (variance + skew.square()).sqrt()
    return (mean + skew + torch.stack([-half, half])).exp(), (1 + skew / half) / 2
