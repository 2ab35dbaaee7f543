"""The magnitude that a survey's limit reads, as a nearly linear function of each SN's locals and the shared offsets x:

m = m0 + δM + b θ1 + b' θ1² + k c + scatter from ε + slopes·x + a(R_V) A_V
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from side.priors.parameters import INTRINSIC_COLOUR, PARAMETERS
from side.simulator.propagation import DUST_POWERS
from side.simulator.sky import Sample, Sky, View, normal_light
from side.survey.selection.rules import magnitude
from side.tensors import Tensors

_SUPERNOVAE_AT_ONCE = 256


@dataclass(frozen=True)
class PeakMagnitudes(Tensors):
    """The terms of each SN's m, in mag. Each shape starts with (SNe,).

    Attributes:
        base: m0.
        by_stretch: b.
        by_stretch_squared: b'.
        by_colour: k, for any intrinsic colour c.
        variance: The variance that ε and the effects' nuisances give.
        by_dust: The coefficient of each power of R_V in a(R_V), shape (SNe, powers).
        by_offsets: The slopes, shape (SNe, offsets).
    """

    base: Tensor
    by_stretch: Tensor
    by_stretch_squared: Tensor
    by_colour: Tensor
    variance: Tensor
    by_dust: Tensor
    by_offsets: Tensor

    @classmethod
    def of(cls, sky: Sky, sample: Sample, band: str) -> "PeakMagnitudes":
        """Linearise the forward model about a typical SN."""
        views = (sky.peak_view(band, sample, rows) for rows in sample.rows.split(_SUPERNOVAE_AT_ONCE))
        return cls.join([cls._in_view(sky, view) for view in views], 0)

    @classmethod
    def unread(cls, count: int, offsets: int) -> "PeakMagnitudes":
        """Stand-ins for some SNe whose rules read no magnitude."""
        zero = torch.zeros(count)
        return cls(zero, zero, zero, zero, zero, torch.zeros(count, len(DUST_POWERS)), torch.zeros(count, offsets))

    @classmethod
    def _in_view(cls, sky: Sky, view: View) -> "PeakMagnitudes":
        model = sky.simulator.flux
        size = model.epsilon_size + sky.offsets.slopes.shape[1]
        typical = {name: torch.full((len(view.rows),), PARAMETERS[name].typical) for name in ("A_V", "R_V", "delta_M")}
        dust = torch.stack(model.dust_and_grey(typical)[0], -1).requires_grad_()
        # The typical SN comes first. Then θ1 and each unit normal step up and down, to the Gauss-Hermite nodes.
        steps = torch.cat([torch.zeros(1, 1 + size), torch.eye(1 + size), -torch.eye(1 + size)])[:, None] * 3**0.5
        values = sky.with_held_sed({"theta1": steps[..., 0], "epsilon": steps[..., 1:], "dust": dust})
        values = {**values, INTRINSIC_COLOUR: (colour := torch.zeros(len(view.rows), requires_grad=True))}
        with torch.enable_grad():
            flux = normal_light(view, values) * sky.dimming(view, values, sky.offsets.held[view.points])
            found = magnitude(flux[..., 0])
            by_dust, by_colour = torch.autograd.grad(found[0].sum(), (dust, colour), materialize_grads=True)
        usual, up, down = found.detach().split([1, 1 + size, 1 + size])
        slopes, curvatures = (up - down) / (2 * 3**0.5), ((up + down) / 2 - usual) / 3
        base = usual[0] + curvatures[1:].sum(0) - (by_dust * dust.detach()).sum(-1)
        return cls(
            base, slopes[0], curvatures[0], by_colour, slopes[1:].square().sum(0), by_dust, sky.band_offsets(view)
        )
