"""Noiseless light curves of a whole survey, in torch.

At a quadrature node the magnitude is linear in the spline knots, in A_V R_V^p and in any intrinsic colour. The flux of
a point is Σ_k w_k(t) exp(-0.4 ln 10 · magnitude_k). If the model has a second template, w is linear in θ1.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from side.priors.effect import Effect, knot_changes
from side.priors.parameters import INTRINSIC_COLOUR
from side.simulator.fast.blocks import blocks_of, locals_in
from side.simulator.layout import band_integrals
from side.simulator.parts import Span, spans, view
from side.simulator.propagation import DUST_POWERS, Laws, dust_series
from side.simulator.sed_model import SedModel, spline_basis
from side.survey import Survey
from side.survey.lightcurve import FLUX_PER_MAG
from side.threads import in_threads

SED = "change of W0"
"""The key of a change to the mean SED among a light curve's parameters. It broadcasts to (..., SNe, knots)."""
_CACHED_POINTS = 2**15
_LARGEST = 60.0
"""The largest exponent, which keeps the wildest contaminant finite in single precision."""
MAX_GREY, MAX_A_V = 25.0, 40.0
"""Magnitudes at which δM and A_V saturate, so that the priors' Cauchy tails stay finite in single precision."""


class ForwardModel(nn.Module):
    """Maps local parameters to FLUXCAL. Batched and differentiable. `.to()` moves it to any device.

    Parameters come as a mapping: `theta1`, `delta_M`, `A_V`, `R_V`, `delta_t` and any `c_int` of shape (draws, SNe),
    and `epsilon`, unit normals of shape (draws, SNe, epsilon_size). A channel is one SN in one band.

    Args:
        modulus: Each SN's distance modulus.
        nodes: Wavelengths in each band integral.
        extended: Go on beyond the model's wavelengths, with the template and the model's last correction to it.
        laws: By default, both kinds of dust follow F99, and there is no intrinsic colour.

    Attributes:
        days: The templates' first phase, their rows in a day, and their rows in each rule of `BandIntegrals`.
    """

    owner: Tensor
    channel: Tensor
    channel_owner: Tensor
    phase: Tensor
    rule: Tensor
    scale: Tensor
    weights: Tensor
    stretch_weights: Tensor | None
    basis: Tensor
    knot_matrix: Tensor
    breaks: Tensor
    pieces: Tensor

    def __init__(
        self,
        model: SedModel,
        survey: Survey,
        modulus: np.ndarray,
        nodes: int,
        effects: Sequence[Effect] = (),
        extended: bool = False,
        laws: Laws | None = None,
    ) -> None:
        super().__init__()
        laws, days = laws or Laws(), model.days
        self.slices, self.effects = survey.slices, nn.ModuleList(effects)
        self._blocks = blocks_of(spans(self.slices))
        self.knot_shape = (len(model.phases), len(model.wavelengths))
        wavelength, weights, rule, scale, self._channel, channel_owner = band_integrals(
            model, survey, modulus, nodes, extended, laws.milky_way
        )
        # These two stay on the CPU: each point's channel, and each SN's first.
        self._firsts = np.searchsorted(channel_owner, range(len(survey) + 1))
        self.days = float(days[0]), model.steps / float(days[1] - days[0]), weights.shape[2]
        by_colour = [] if laws.colour is None else [laws.colour(wavelength)[..., None]]
        basis = np.concatenate([model.in_wavelength(wavelength), dust_series(wavelength, laws.host), *by_colour], -1)
        in_phase = spline_basis(model.phases)
        tables = {
            "owner": survey.owner,
            "channel": self._channel,
            "channel_owner": np.array(channel_owner),
            "phase": survey.points("phase"),
            "rule": rule,
            "scale": scale,
            "weights": weights[0].reshape(-1, nodes),  # (rules × phases, nodes)
            "basis": (-FLUX_PER_MAG * basis.mT).astype(np.float32)[rule],  # (channels, knots + smooth terms, nodes)
            "knot_matrix": model.knot_matrix().reshape(2 + model.epsilon_size, -1),
            "breaks": in_phase.x[:-1],
            "pieces": in_phase.c.transpose(1, 0, 2),  # (pieces, 4, phase knots)
        }
        for key, array in tables.items():
            tensor = torch.from_numpy(np.ascontiguousarray(array))
            self.register_buffer(key, tensor.float() if tensor.is_floating_point() else tensor, persistent=False)
        second = torch.from_numpy(weights[1].reshape(-1, nodes)) if len(weights) > 1 else None
        self.register_buffer("stretch_weights", second, persistent=False)

    @property
    def smooth_count(self) -> int:
        """How many terms are the same at all phases: one for each power of R_V, and one for any intrinsic colour."""
        return self.basis.shape[1] - self.knot_shape[1]

    @property
    def has_colour(self) -> bool:
        return self.smooth_count > len(DUST_POWERS)

    @property
    def spans(self) -> list[Span]:
        if len(self._blocks) == 1:  # a part's blocks hold its place in the whole survey
            return [Span(slice(0, len(self.slices)), slice(0, len(self.phase)))]
        return [blocks.span for blocks in self._blocks]

    @property
    def band_counts(self) -> np.ndarray:
        return np.diff(self._firsts)

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each run of one SN's consecutive points in one band: which of its bands that is, and how many points."""
        starts = np.flatnonzero(np.diff(self._channel, prepend=-1))
        channel = self._channel[starts]
        return channel - self._firsts.repeat([*self.band_counts, 0])[channel], np.diff([*starts, len(self._channel)])

    def part(self, number: int) -> "ForwardModel":
        """The model of the SNe in one of `spans`."""
        part = self.within(self._blocks[number].span)
        part._blocks = [self._blocks[number]]
        return part

    def within(self, span: Span) -> "ForwardModel":
        """The tables of some of the SNe, shared with this model. It has no effects and no fast path."""
        supernovae, points = span
        firsts = self._firsts[supernovae.start : supernovae.stop + 1]
        first, end = int(firsts[0]), int(firsts[-1])
        part = view(
            self,
            owner=self.owner[points] - supernovae.start,
            channel=self.channel[points] - first,
            channel_owner=self.channel_owner[first:end] - supernovae.start,
            phase=self.phase[points],
            rule=self.rule[first:end],
            scale=self.scale[first:end],
            basis=self.basis[first:end],
        )
        part.slices, part.effects, part._blocks = span.within(self.slices), nn.ModuleList(), []
        part._channel, part._firsts = self._channel[points] - first, firsts - first
        return part

    @property
    def w0(self) -> Tensor:
        """The mean SED at the knots, shape (phases × wavelengths,), mag."""
        return self.knot_matrix[0]

    @property
    def w1(self) -> Tensor:
        """The change of the knots for a unit of θ1."""
        return self.knot_matrix[1]

    @property
    def by_epsilon(self) -> Tensor:
        """The change of the knots for each of ε's unit normals, shape (epsilon_size, phases × wavelengths)."""
        return self.knot_matrix[2:]

    @property
    def epsilon_size(self) -> int:
        return len(self.by_epsilon)

    def on_grid(self, phases: np.ndarray, supernovae: np.ndarray) -> "ForwardModel":
        """The tables for `Survey.on_grid`: some SNe at these phases in each of their bands. It has no fast path."""
        channel = np.concatenate([np.arange(*self._firsts[s : s + 2]) for s in supernovae.tolist()])
        ends = (self.band_counts[supernovae].cumsum() * len(phases)).tolist()
        phase = torch.tensor(np.tile(phases, len(channel))).to(self.phase)
        grid = view(self, channel=torch.from_numpy(channel.repeat(len(phases))), phase=phase)
        grid.slices = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        return grid

    def forward(self, values: Mapping[str, Tensor]) -> Tensor:
        """FLUXCAL of shape (draws, points), with every draw at its own Δt."""
        values = self.with_sed(values)
        dust, grey = self.smooth_and_grey(values)
        knots, terms = (
            part.index_select(1, self.channel_owner) for part in (self.knots(values), torch.stack(dust, -1))
        )
        table = self._exponents(knots, terms, self.basis)
        phase, stretch = self.phase - values["delta_t"].index_select(1, self.owner), values["theta1"]
        in_phase, weights = self.at_phases(phase, self.channel)
        if self.stretch_weights is not None:
            weights = weights.addcmul(
                stretch.index_select(1, self.owner)[..., None], self.by_stretch(phase, self.channel)
            )
        exponent = (in_phase[..., None] * table.index_select(1, self.channel)).sum(-2)
        return self.with_effects((exponent.exp() * weights).sum(-1) * grey.exp().index_select(1, self.owner), values)

    def in_channels(self, values: Mapping[str, Tensor], channel: Tensor, phase: Tensor) -> Tensor:
        """FLUXCAL in one band of each of some SNe, before δM and the effects. Shape (..., SNe, slots).

        Args:
            values: The locals, each in a shape that broadcasts to (..., SNe). The dust may instead be given as `dust`,
                which holds A_V R_V^p along a further axis.
            channel: Shape (SNe,).
            phase: Rest-frame days from the true peak, shape (..., SNe, slots).
        """
        dust = values["dust"] if "dust" in values else torch.stack(self.dust_and_grey(values)[0], -1)
        by_knot, by_dust, by_colour = self.basis[channel].tensor_split(
            [self.knot_shape[1], self.knot_shape[1] + len(DUST_POWERS)], 1
        )
        in_phase, weights = self.at_phases(phase, channels := channel[:, None])
        if self.stretch_weights is not None:
            weights = weights + values["theta1"][..., None, None] * self.by_stretch(phase, channels)
        # The dust is kept apart from the knots, so that a grid over both costs their sum and not their product.
        table = self._exponents(self.knots(values), None, by_knot)
        in_phase = in_phase.view(*[1] * (table.ndim - in_phase.ndim), *in_phase.shape)
        terms = torch.einsum("...skt,...stn->...skn", in_phase, table).clamp(-_LARGEST, _LARGEST).exp() * weights
        reddening = torch.einsum("...sp,spn->...sn", dust, by_dust)
        if self.has_colour and INTRINSIC_COLOUR in values:
            reddening = reddening + values[INTRINSIC_COLOUR][..., None] * by_colour[:, 0]
        return (terms * reddening.clamp(max=_LARGEST / 3).exp()[..., None, :]).sum(-1)

    def knots(self, values: Mapping[str, Tensor]) -> Tensor:
        """W0 + θ1 W1 + ε at the knots, shape (..., SNe, phases × wavelengths), mag."""
        epsilon = values["epsilon"][..., : self.epsilon_size]
        mean = self.w0 + values[SED] if SED in values else self.w0
        return torch.addcmul(epsilon @ self.by_epsilon + mean, values["theta1"][..., None], self.w1)

    def with_sed(self, values: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """The parameters, with the effects' change of W0 under the key `SED`, if they make any."""
        change = knot_changes(self.effects, values)  # type: ignore[arg-type]
        return values if change is None else {**values, SED: change[:, None]}

    def _exponents(self, knots: Tensor, dust: Tensor | None, basis: Tensor) -> Tensor:
        """ln of the factor on the template at each phase knot and node, shape (..., channels, phase knots, nodes)."""
        terms = knots.unflatten(-1, self.knot_shape)
        if dust is not None:  # the phase splines sum to 1, so the dust can be added at each phase knot
            terms = torch.cat([terms, dust[..., None, :].expand(*terms.shape[:-1], -1)], -1)
        return torch.einsum("...ctw,cwn->...ctn", terms, basis)

    def in_parts(self, values: Mapping[str, Tensor]) -> Tensor:
        """FLUXCAL without gradients, a few draws of one part at a time, so that they stay in cache."""
        flux = self.phase.new_empty(len(values["A_V"]), len(self.phase))
        sed = {name: value for name, value in self.with_sed(values).items() if name == SED}

        def fill(tile: tuple[Span, slice]) -> None:
            span, draws = tile
            own = {name: value[draws] for name, value in (locals_in(values, span) | sed).items()}
            own["epsilon"] = own["epsilon"][..., : self.epsilon_size]
            flux[draws, span.points] = self.within(span)(own)

        step = max(_CACHED_POINTS * len(self._blocks) // len(self.phase), 1)
        in_threads(fill, [(span, slice(i, i + step)) for span in self.spans for i in range(0, len(flux), step)])
        return self.with_effects(flux, values)

    @torch.no_grad()
    def in_blocks(self, values: Mapping[str, Tensor], block: int) -> Tensor:
        """FLUXCAL by the fast path, without gradients, when runs of `block` draws have one Δt."""
        if self.stretch_weights is not None:  # the weights then differ within a block
            return self.in_parts(values)
        flux = self.phase.new_empty(len(values["A_V"]) // block, block, len(self.phase))
        if len(self._blocks) == 1:
            self._blocks[0](self, values, flux)
        else:
            for number, blocks in enumerate(self._blocks):
                blocks(self.part(number), locals_in(values, blocks.span), flux[..., blocks.span.points])
        return self.with_effects(flux.flatten(0, 1), values)

    def with_effects(self, flux: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """Fluxes after the effects, which read their globals from `values` and their nuisances from after ε."""
        effects: list[Any] = list(self.effects)
        sizes = [self.epsilon_size, *(effect.nuisances for effect in effects)]
        for effect, normals in zip(effects, values["epsilon"].split(sizes, -1)[1:], strict=True):
            if (magnitudes := effect.magnitudes(values, normals)) is not None:
                flux = flux * (-FLUX_PER_MAG * magnitudes).exp()
        return flux

    @staticmethod
    def dust_and_grey(values: Mapping[str, Tensor]) -> tuple[list[Tensor], Tensor]:
        """A_V R_V^p for each power, and the exponent that δM gives."""
        r_v = values["R_V"]
        dust = [values["A_V"].clamp(max=MAX_A_V) * r_v ** DUST_POWERS[0]]
        for _ in DUST_POWERS[1:]:
            dust.append(dust[-1] * r_v)
        return dust, -FLUX_PER_MAG * values["delta_M"].clamp(-MAX_GREY, MAX_GREY)

    def smooth_and_grey(self, values: Mapping[str, Tensor]) -> tuple[list[Tensor], Tensor]:
        """`dust_and_grey`, with any intrinsic colour as a last term. It is zero if it is not given."""
        dust, grey = self.dust_and_grey(values)
        return [*dust, values.get(INTRINSIC_COLOUR, 0 * dust[0])] if self.has_colour else dust, grey

    def in_time(self, delta_t: Tensor) -> tuple[Tensor, Tensor]:
        """At each point's phase, the splines (draws, points, phase knots) and weights (draws, points, nodes)."""
        return self.at_phases(self.phase - delta_t.index_select(1, self.owner), self.channel)

    def at_phases(self, phase: Tensor, channel: Tensor) -> tuple[Tensor, Tensor]:
        """The splines and the weights at any phases in these channels, whose shape broadcasts to that of the phases."""
        piece = (torch.bucketize(phase.detach(), self.breaks) - 1).clamp(min=0)
        x = (phase - self.breaks[piece])[..., None]
        cubic, square, linear, constant = _rows(self.pieces, piece).unbind(-2)
        in_phase = torch.addcmul(constant, torch.addcmul(linear, torch.addcmul(square, cubic, x), x), x)
        return in_phase, self._weights_at(self.weights, phase, channel)

    def by_stretch(self, phase: Tensor, channel: Tensor) -> Tensor:
        """The change of the weights for a unit of θ1, which a second template gives."""
        assert self.stretch_weights is not None
        return self._weights_at(self.stretch_weights, phase, channel)

    def _weights_at(self, table: Tensor, phase: Tensor, channel: Tensor) -> Tensor:
        first_day, per_day, rows = self.days
        place = ((phase - first_day) * per_day).clamp(0, rows - 1)
        whole = place.detach().long().clamp(0, rows - 2)
        row = self.rule[channel] * rows + whole
        found = torch.lerp(_rows(table, row), _rows(table, row + 1), (place - whole)[..., None])
        return found * _rows(self.scale, channel)


def _rows(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]`, by a faster kernel."""
    return table.index_select(0, index.flatten()).unflatten(0, index.shape)
