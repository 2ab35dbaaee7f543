"""Fluxes with their analytic derivatives, for batches of single light curves.

The parameters are those of `side.simulator.coordinates`. The dust law, which is nearly linear in 1/R_V, is replaced by
its tangent near the SN's own R_V.
"""

import math

import numpy as np
import torch
from torch import Tensor

from side.priors.parameters import INTRINSIC_COLOUR
from side.simulator.coordinates import COLOUR, DUST, PIVOT_R_V, Coordinates
from side.simulator.forward import ForwardModel
from side.simulator.offsets import SharedOffsets
from side.simulator.propagation import DUST_POWERS
from side.survey.lightcurve import FLUX_PER_MAG

_TANGENT_R_V = (8.0, 0.7)
"""The range of R_V within which the tangent follows the fit."""
_LITTLE_DUST = 0.4
"""A_V, mag, below which the tangent moves to the pivot: a light curve's error in c (0.06) over the populations' spread
in 1/R_V (0.15). With less dust the fitted R_V is mostly noise, and a tangent there would be far from the true one."""
_BRIGHTEST = 40.0
"""The largest exponent, which keeps a wild trial step finite."""
_OWN_UNIT = 0.03
"""The unit of an SN's own offsets, mag. Like that of the shared offsets, it is about the width of their priors."""


def _dust(a_v: Tensor, colour: Tensor) -> Tensor:
    """The derivatives of A_V R_V^p by A_V and by c, shape (curves, powers, 2). It is homogeneous in the two."""
    ends = [1 / r_v - 1 / PIVOT_R_V for r_v in _TANGENT_R_V]
    x = (colour * a_v / (a_v.square() + _LITTLE_DUST**2)).clamp(*ends)[:, None]
    r_v, powers = 1 / (x + 1 / PIVOT_R_V), torch.tensor(DUST_POWERS)
    series = r_v**powers
    by_colour = -powers * series * r_v
    return torch.stack([series - x * by_colour, by_colour], -1)


def dust_terms(a_v: Tensor, colour: Tensor) -> Tensor:
    """A_V R_V^p for each power, shape (..., powers), for any A_V and c."""
    pairs = torch.stack([a_v, colour], -1)
    return (_dust(a_v.flatten(), colour.flatten()).unflatten(0, a_v.shape) * pairs[..., None, :]).sum(-1)


class Group:
    """The forward model of some SNe, padded to one number of points and of bands.

    A survey may have hundreds of shared offsets, but they reach one SN only through the SED's knots and a few
    shapes in each band. If those are fewer, the Jacobian is taken by them instead: they are the SN's own offsets, and
    `in_shared` converts.

    Args:
        delta_t: The value of Δt, if that is fixed.

    Attributes:
        points: Where each SN's points lie in the survey, shape (SNe, points). Padding repeats the last.
        real: False for padding.
    """

    def __init__(
        self, model: ForwardModel, offsets: SharedOffsets, supernovae: np.ndarray, delta_t: float | None
    ) -> None:
        self.model, self.offsets, self.supernovae = model, offsets, torch.from_numpy(supernovae)
        self.delta_t = delta_t
        start, end = torch.tensor([(model.slices[s].start, model.slices[s].stop) for s in supernovae]).T[..., None]
        places = start + torch.arange(int((end - start).max()))
        self.real, self.points = places < end, places.minimum(end - 1)
        self.channel, self.phase = model.channel[self.points], model.phase[self.points]
        first, last = self.channel.amin(1, keepdim=True), self.channel.amax(1, keepdim=True)
        self.band, self.bands = self.channel - first, int((last - first).max()) + 1
        self.basis = model.basis[(first + torch.arange(self.bands)).minimum(last)].transpose(1, 2).flatten(2)
        self.held, self.slopes = offsets.held[self.points], offsets.slopes[self.points]
        self._at_fixed_phases = None if delta_t is None else model.at_phases(self.phase - delta_t, self.channel)

        self.coordinates = coordinates_of(model, offsets, delta_t)
        self._channels = (first + torch.arange(self.bands)).minimum(last)
        own = own_offset_count(model, offsets, self.bands)
        self._has_own_offsets = own < offsets.size
        # How each column of a design matrix moves the knots. Most of them do not.
        self.to_knots = torch.zeros(self.coordinates.parameter_count + own + 1, model.w0.numel())
        self.to_knots[self.coordinates.epsilon] = model.by_epsilon
        self.to_knots[self.coordinates.column("theta1")] = model.w1
        if offsets.knot_patterns is not None:
            by_knot = _OWN_UNIT * torch.eye(own, model.w0.numel()) if self._has_own_offsets else offsets.knot_patterns.T
            self.to_knots[self.coordinates.parameter_count : -1] = by_knot
        self.w0 = model.w0 if offsets.held_knots is None else model.w0 + offsets.held_knots

    def in_shared(self, matrix: Tensor, which: Tensor) -> Tensor:
        """Convert a matrix whose last columns are the SN's own offsets and the data, to one over the shared offsets.

        Args:
            matrix: Shape (curves, rows, columns).
            which: Each curve's SN within the group, shape (curves,).
        """
        if not self._has_own_offsets:
            return matrix
        knots, by_channel = self.offsets.knot_patterns, self.offsets.by_channel(self.model.channel)
        assert by_channel is not None
        weights = by_channel.weights[self._channels[which]].flatten(1, 2)
        bands = matrix.shape[-1] - 1 - weights.shape[1]
        first = bands - (0 if knots is None else len(knots))
        shared = matrix[..., bands:-1] @ weights.to(matrix)
        if knots is not None:
            shared += matrix[..., first:bands] @ knots.to(matrix)
        return torch.cat([matrix[..., :first], shared.div_(_OWN_UNIT), matrix[..., -1:]], -1)

    def linearise(self, which: Tensor, parameters: Tensor, shared: bool = False) -> tuple[Tensor, Tensor]:
        """FLUXCAL of shape (curves, points), and its Jacobian of shape (curves, points, columns).

        The Jacobian's last column is left at zero, for the caller to put the residuals in.

        Args:
            which: Each curve's SN within the group, shape (curves,).
            parameters: Shape (curves, parameters).
            shared: Whether the Jacobian also has columns for the SN's own offsets.
        """
        model, coordinates, basis = self.model, self.coordinates, self.basis[which]
        (phases, wavelengths), nodes = model.knot_shape, model.weights.shape[1]
        named = coordinates.named(parameters[:, coordinates.u])
        knots = torch.addmm(self.w0, parameters, self.to_knots[: coordinates.parameter_count])
        knots = knots.unflatten(1, model.knot_shape)
        dust_columns = [coordinates.column(name) for name in DUST]
        by_dust = _dust(named["A_V"], named[COLOUR])
        dust = (by_dust * parameters[:, None, dust_columns]).sum(-1)
        dust = torch.cat([dust, named[INTRINSIC_COLOUR][:, None]], -1) if model.has_colour else dust
        table = torch.cat([knots, dust[:, None].expand(-1, phases, -1)], -1) @ basis
        phase = self.phase[which] - (named["delta_t"][:, None] if self.delta_t is None else self.delta_t)
        if self._at_fixed_phases is None:
            in_phase, weights, in_phase_rate, weights_rate = model.at_phases(phase, self.channel[which], rates=True)
        else:
            in_phase, weights = (part[which] for part in self._at_fixed_phases)
        if model.stretch_weights is not None:
            stretch, by_stretch = named["theta1"][:, None, None], model.by_stretch(phase, self.channel[which])
            weights = torch.addcmul(weights, stretch, by_stretch)
            if self._at_fixed_phases is None:
                weights_rate = torch.addcmul(
                    weights_rate, stretch, model.by_stretch(phase, self.channel[which], rate=True)
                )

        slopes = self.slopes[which]
        grey = (
            named["delta_M"][:, None] + self.held[which] + (slopes * parameters[:, None, coordinates.nuisances]).sum(-1)
        )
        # Each point is worked out in all of its SN's bands, by one matrix product, and then picks its own band.
        own = torch.arange(grey.numel()) * self.bands + self.band[which].flatten()
        every_band = in_phase @ table
        exponent = every_band.view(-1, nodes).index_select(0, own).view_as(weights).sub_(FLUX_PER_MAG * grey[..., None])
        factors = exponent.clamp_(-2 * _BRIGHTEST, _BRIGHTEST).mul_(1 / math.log(2)).exp2_()
        terms = factors * weights
        flux = terms.sum(-1)

        every_band.zero_().view(-1, nodes).index_copy_(0, own, terms.view(-1, nodes))
        by_wavelength, by_series = (every_band @ basis.mT).tensor_split([wavelengths], -1)
        to_knots = self.to_knots if shared else self.to_knots[[*range(coordinates.parameter_count), -1]]
        jacobian = (in_phase[..., None] * by_wavelength[:, :, None]).flatten(2) @ to_knots.T
        by_magnitude = -FLUX_PER_MAG * flux[..., None]
        jacobian[..., coordinates.nuisances] = by_magnitude * slopes
        jacobian[..., coordinates.column("delta_M")] = by_magnitude[..., 0]
        jacobian[..., dust_columns] = by_series[..., : len(DUST_POWERS)] @ by_dust
        if model.has_colour:
            jacobian[..., coordinates.column(INTRINSIC_COLOUR)] = by_series[..., -1]
        if model.stretch_weights is not None:
            jacobian[..., coordinates.column("theta1")] += (factors * by_stretch).sum(-1)
        if shared and self._has_own_offsets and (by_channel := self.offsets.by_channel(model.channel)):
            shapes = by_channel.shapes[self.points[which]]
            columns = self.band[which, :, None] * shapes.shape[-1] + torch.arange(shapes.shape[-1])
            jacobian[..., -1 - self.bands * shapes.shape[-1] : -1].scatter_(
                -1, columns, _OWN_UNIT * by_magnitude * shapes
            )
        elif shared:
            jacobian[..., coordinates.shared] += by_magnitude * self.offsets.patterns[self.points[which]]
        if self._at_fixed_phases is None:
            by_phase = (in_phase_rate @ knots * by_wavelength).sum(-1) + (factors * weights_rate).sum(-1)
            jacobian[..., coordinates.column("delta_t")] = -by_phase
        return flux, jacobian


def own_offset_count(model: ForwardModel, offsets: SharedOffsets, bands: int) -> int:
    """How many offsets the Jacobian of an SN with this many bands needs."""
    knots = 0 if offsets.knot_patterns is None else len(offsets.knot_patterns)
    if bands + knots >= offsets.size or (by_channel := offsets.by_channel(model.channel)) is None:
        return offsets.size
    return min(bands * by_channel.shapes.shape[1] + knots, offsets.size)


def coordinates_of(model: ForwardModel, offsets: SharedOffsets, delta_t: float | None) -> Coordinates:
    """The coordinates of a survey's light curves. `delta_t` is None if it is free."""
    return Coordinates.of(delta_t is None, model.epsilon_size, offsets.slopes.shape[1], offsets.size, model.has_colour)
