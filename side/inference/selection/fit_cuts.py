"""What cuts on the fitted stretch and colour do to the closed form of a magnitude limit.

The fitted colour is nearly a normal plus a multiple of A_V. An exponential has no memory, so the SNe that are too red
are the whole population again, behind the dust that it takes to reach the cut:

    P = passing × (1 - too_blue) × [K(m) - too_red K(m + dimming)]

`passing` is the chance of passing the cuts on stretch, and K is the limit's own probability for the SNe that do. The
blue cut loses very few SNe, and is taken to be independent of the limit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from side.inference.selection.closed_form import below
from side.integrals.normal import Factor
from side.simulator.coordinates import COLOUR, PIVOT_R_V
from side.simulator.sky import Sample
from side.summaries.cuts import LinearFit
from side.summaries.summariser import Summariser
from side.survey.selection.rules import Cuts
from side.tensors import Tensors

FEWEST_LEFT = 1e-4
"""Cuts are taken to leave at least this share of a population, which keeps ln P finite at absurd globals."""

_OPEN = 50.0
"""Stands for the end of a cut that has none."""
_FAR = 8.0
"""A cut that lies this many deviations away loses nothing."""
_SUPERNOVAE_AT_ONCE = 256


class Losses(NamedTuple):
    """The terms of the cuts on colour. Each broadcasts to (surveys, draws, SNe). `dimming` is in mag."""

    too_red: Tensor
    dimming: Tensor
    too_blue: Tensor


class Passing(NamedTuple):
    """The SNe that pass the cuts on stretch: their share, and the mean, variance and third cumulant of their θ1."""

    share: Tensor
    mean: Tensor
    variance: Tensor
    third: Tensor


@dataclass(frozen=True)
class FitCuts(Tensors):
    """Each SN's cuts, and how its fit responds to its locals. Shapes start with (SNe,).

    Attributes:
        ends: The lower and upper bound, less the fit of an SN without dust at θ1 = 0. Shape (SNe, 2, 2), with the
            stretch before the colour.
        variance: The variance of those two fitted values from the noise, ε and the blur, shape (SNe, 2).
        by_stretch: The derivative of the fitted stretch by θ1.
        by_dust: The derivatives of the fitted colour by A_V and by the colour term, shape (SNe, 2).
    """

    ends: Tensor
    variance: Tensor
    by_stretch: Tensor
    by_dust: Tensor

    @classmethod
    def of(cls, summariser: Summariser, sample: Sample) -> "FitCuts":
        """For a sample with one rule of cuts, or with none."""
        cuts = next((rule for rule in sample.rules.values() if isinstance(rule, Cuts)), Cuts())
        coordinates, parts = summariser.coordinates, []
        a_v, colour, theta1 = map(coordinates.column, ("A_V", COLOUR, "theta1"))
        for rows in sample.rows.split(_SUPERNOVAE_AT_ONCE):
            typical, response, scatter = LinearFit.of(summariser, summariser.group(rows.numpy()))
            dustless = typical - response[:, a_v] * float(summariser.mean[a_v])
            variance = scatter.square().sum(-1) + response[:, coordinates.unit_normals].square().sum(1)
            ends = torch.tensor(cuts.ends).clamp(-_OPEN, _OPEN) - dustless[..., None]
            variance = variance + torch.tensor(cuts.blur).square()
            parts.append(cls(ends, variance, response[:, theta1, 0], response[:, [a_v, colour], 1]))
        return cls.join(parts, 0)

    def passing(self, stretch: Factor) -> Passing:
        """For a normal population of θ1. The fitted value is then a truncated normal."""
        spread = (self.variance[:, 0] + self.by_stretch.square() * stretch.variance).sqrt()
        ends = torch.stack([(end - self.by_stretch * stretch.mean) / spread for end in self.ends[:, 0].T])
        ends = ends.clamp(-_FAR, _FAR)
        share = ndtr(ends).diff(dim=0)[0].clamp(min=FEWEST_LEFT)
        density = (-ends.square() / 2).exp() / (math.sqrt(2 * math.pi) * share)
        first, second, third = (-(density * term).diff(dim=0)[0] for term in (1, ends, ends.square() - 1))
        lever = self.by_stretch * stretch.variance / spread  # θ1 for one deviation of the fitted value
        return Passing(
            share,
            stretch.mean + lever * first,
            stretch.variance + lever.square() * (second - first.square()).clamp(min=-1),
            lever**3 * (third - 3 * first * second + 2 * first**3),
        )

    def losses(self, tau: Tensor, r_v: Tensor, weights: Tensor, slopes: Tensor) -> Losses:
        """The losses under one population.

        Args:
            r_v: Nodes of R_V along the first axis, which have these `weights`.
            slopes: The dimming of the peak for a unit of A_V, at each node.
        """
        deviation, (bluest, reddest) = self.variance[:, 1].sqrt(), self.ends[:, 1].T
        reddening = (self.by_dust[:, 0] + self.by_dust[:, 1] * (1 / r_v - 1 / PIVOT_R_V)).clamp(min=1e-3)
        rate = deviation / (reddening * tau)
        too_red = weights * (1 - below(reddest / deviation, rate)).float().clamp(min=1e-12)
        too_blue = below(bluest / deviation, rate[len(rate) // 2, None])[0]
        reach = (reddest - deviation * rate).clamp(0, _OPEN / 10) / reddening  # the A_V at the cut, allowing for noise
        total = too_red.sum(0)
        return Losses(total, (too_red * slopes * reach).sum(0) / total, too_blue)
