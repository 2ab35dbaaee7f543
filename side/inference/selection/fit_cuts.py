"""What cuts on the fitted stretch and colour do to the closed form of a magnitude limit.

The fitted colour is nearly a normal plus a multiple of A_V, so its cuts keep the SNe between two values of A_V. An
exponential has no memory. The SNe beyond either value are therefore the whole population again, behind that much dust:

    P = passing × [redder_1 K(m + dimming_1) - redder_2 K(m + dimming_2)]

`passing` is the chance of passing the cuts on stretch, K is the limit's own probability for the SNe that do, and
`redder` is the share of the SNe that are redder than the blue cut or the red one. The bracket is an integral of the
efficiency between the two values, so it stays positive and right however few SNe the cuts leave.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import erfc

from side.inference.selection.closed_form import FLOOR, beyond
from side.integrals.normal import Factor
from side.priors.parameters import INTRINSIC_COLOUR
from side.simulator.coordinates import COLOUR, PIVOT_R_V
from side.simulator.sky import Sample
from side.summaries.cuts import LinearFit, to_published
from side.summaries.summariser import Summariser
from side.survey.selection.rules import Cuts
from side.tensors import Tensors

_OPEN = 50.0
"""Stands for the end of a cut that has none."""
_FAR = 8.0
"""A cut that lies this many deviations away loses nothing."""
_FARTHEST = 6.0
"""A population that lies further beyond a cut on stretch is taken to lie this many deviations beyond it. That makes P
too large, and so can only lower the posterior there."""
_SUPERNOVAE_AT_ONCE = 256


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
        by_colour: The derivative of the fitted colour by any intrinsic one.
        by_offsets: The derivatives of the fitted stretch and colour by the shared offsets, shape (SNe, 2, offsets).
    """

    ends: Tensor
    variance: Tensor
    by_stretch: Tensor
    by_dust: Tensor
    by_colour: Tensor
    by_offsets: Tensor

    @classmethod
    def of(cls, summariser: Summariser, sample: Sample) -> "FitCuts":
        """For a sample with one rule of cuts, or with none."""
        cuts = next((rule for rule in sample.rules.values() if isinstance(rule, Cuts)), Cuts())
        coordinates, parts = summariser.coordinates, []
        a_v, colour, theta1 = map(coordinates.column, ("A_V", COLOUR, "theta1"))
        for rows in sample.rows.split(_SUPERNOVAE_AT_ONCE):
            typical, response, scatter, by_offsets = LinearFit.of(summariser, summariser.group(rows.numpy()))
            dustless = typical + to_published(summariser)[rows] - response[:, a_v] * float(summariser.mean[a_v])
            variance = scatter.square().sum(-1) + response[:, coordinates.unit_normals].square().sum(1)
            ends = torch.tensor(cuts.ends).clamp(-_OPEN, _OPEN) - dustless[..., None]
            variance = variance + torch.tensor(cuts.blur).square()
            by_colour = (
                response[:, coordinates.column(INTRINSIC_COLOUR), 1] if INTRINSIC_COLOUR in coordinates else 0 * rows
            )
            parts.append(
                cls(ends, variance, response[:, theta1, 0], response[:, [a_v, colour], 1], by_colour, by_offsets)
            )
        return cls.join(parts, 0)

    def passing(self, stretch: Factor, offsets: Tensor) -> Passing:
        """The SNe that pass, out of a normal population of θ1. Their fitted values are a truncated normal.

        Args:
            offsets: The shared offsets, shape (surveys, draws, offsets).
        """
        mean, variance = stretch.mean.float(), stretch.variance.float()
        spread = torch.addcmul(self.variance[:, 0], self.by_stretch.square(), variance).sqrt()
        fitted = torch.addcmul(offsets @ self.by_offsets[:, 0].T, self.by_stretch, mean)
        low, high = ((end - fitted) / spread for end in self.ends[:, 0].T)
        moved = (low - _FARTHEST).clamp(min=0) + (high + _FARTHEST).clamp(max=0)
        side = torch.where(low + high > 0, -1.0, 1.0)  # the normal CDF keeps its digits only in the lower tail
        ends = torch.stack([low - moved, high - moved]).clamp(-_FAR, _FAR)
        share = (erfc(ends * (side * -math.sqrt(0.5))).diff(dim=0)[0] * (side / 2)).clamp(min=FLOOR)
        density = (-ends.square() / 2).exp() / (-math.sqrt(2 * math.pi) * share)
        first, second, third = (density * torch.stack([torch.ones_like(ends), ends, ends.square() - 1])).diff(dim=1)[
            :, 0
        ]
        lever = self.by_stretch * variance / spread  # θ1 for one deviation of the fitted value
        return Passing(
            share,
            mean + lever * (first + moved),
            variance + lever.square() * (second - first.square()).clamp(min=-1),
            lever**3 * (third - first * (3 * second - 2 * first.square())),
        )

    def redder(self, tau: Tensor, r_v: Tensor, offsets: Tensor, intrinsic: Factor | None = None) -> Tensor:
        """The share of the SNe beyond each cut on colour at some R_V, shape (2, nodes, surveys, draws, SNe)."""
        variance, moved = self.variance[:, 1], offsets @ self.by_offsets[:, 1].T
        if intrinsic is not None:
            variance = variance + self.by_colour.square() * intrinsic.variance.float()
            moved = moved + self.by_colour * intrinsic.mean.float()
        deviation = variance.sqrt()
        reddening = torch.addcmul(self.by_dust[:, 0], self.by_dust[:, 1], 1 / r_v - 1 / PIVOT_R_V).clamp(min=1e-3)
        ends = (self.ends[:, 1].T[:, None, None, None] - moved) / deviation
        return beyond(ends, deviation / (reddening * tau)).clamp(min=FLOOR).float()
