"""The light curves of contaminants: templates, and a broad class for what none of them describes.

The broad class is BayeSN far beyond its population: faster or slower, of any colour and brightness, and with much more
ε. Both kinds are stretched in time and warped in wavelength at random, since no object is a copy of its template.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from side.effects.contaminants import BROAD, Contaminants
from side.simulator.propagation import response
from side.simulator.sky import Sky, Values, View
from side.simulator.spectra import PEAK, PHASES, WAVELENGTHS, spectra_of
from side.survey.lightcurve import FLUX_PER_MAG

_TIMING = 4.0
"""The deviation of a contaminant's B-band maximum from its given peak, rest-frame days."""
_STRETCH, _WARP = (0.15, 0.35), (0.12, 0.2)
"""Deviations of ln(time scale), and of each term of the warp in mag: for a template, and in the broad class."""
_BROAD = {"delta_M": (1.0, 1.5), "theta1": (0.0, 2.0), "A_V": (0.3, 0.7)}
"""The mean and deviation of each local in the broad class. δM spans superluminous Ia to the fainter Iax."""
_MOST_EPSILON = 6.0
"""The broad class has up to this many times a normal Ia's ε."""
_BAYESN_DAYS = (-19.0, 45.0)
"""The broad class is held constant beyond these phases, where the straight ends of its splines would run away."""
BRIGHTEST, FAINTEST = -5.5, 3.5
"""The normal deviates of a luminosity function that can matter. A survey keeps mostly the bright end."""
_DEVIATES, _EVEN_WITHIN = 360, 0.25
"""`draw_evenly` cuts that range into so many cells, and is even from one bin of this many magnitudes to the next."""


class Transients:
    """The contaminants on a survey's cadence. `draw` gives their parameters, and a call gives their fluxes.

    Args:
        family: One of the effect's `families`. By default they are mixed, as the globals say.
    """

    def __init__(self, effect: Contaminants, sky: Sky, family: int | None = None) -> None:
        self.effect, self.sky, self._tables = effect, sky, dict[str, Tensor]()
        pairs = [_BROAD["delta_M"], *((each.magnitude - PEAK, each.scatter) for each in effect.templates)]
        self._brightness = torch.tensor(pairs)
        self._broad = None if family is None and len(effect.families) > 1 else effect.families[family or 0]

    def _shares(self, broad: Tensor) -> Tensor:
        """Of the broad class and of each template, shape (..., kinds)."""
        templates = torch.tensor([each.share for each in self.effect.templates])
        return torch.cat([broad[..., None], (1 - broad[..., None]) * templates], -1)

    @cached_property
    def _spectra(self) -> np.ndarray:
        return np.stack([spectra_of(template) for template in self.effect.templates])

    def _table(self, band: str) -> Tensor:
        """Each template's FLUXCAL in a band, at each SN's redshift and distance. Shape (SNe, templates, phases)."""
        if band not in self._tables:
            survey, weights = self.sky.survey, np.zeros((len(self.sky.survey), len(WAVELENGTHS)), np.float32)
            for s, (z, mwebv) in enumerate(zip(survey.each("z"), survey.each("mwebv"), strict=True)):
                seen, weight = response(WAVELENGTHS, survey.bands[band], z, mwebv, self.sky.simulator.laws.milky_way)
                weights[s, seen] = weight * 10 ** (-0.4 * self.sky.simulator.modulus[s])
            self._tables[band] = torch.from_numpy(np.tensordot(weights, self._spectra, (1, 2)))
        return self._tables[band]

    def brightness(self, kind: Tensor, score: Tensor) -> Tensor:
        """δM at these normal deviates of each kind's luminosity function."""
        mean, scatter = self._brightness[kind].unbind(-1)
        return mean + scatter * score

    def draw(self, draws: int, rows: Tensor, free: Mapping[str, Tensor]) -> Values:
        """Parameters of shape (draws, SNe). Their `kind` is 0 for the broad class, and counts the templates from 1."""
        if self._broad is None:
            return self._of_kind(self._shares(free[BROAD].float()).multinomial(draws, True).T)
        shares = self._shares(torch.tensor(self._broad))
        return self._of_kind(shares.multinomial(draws * len(rows), True).view(draws, len(rows)))

    def draw_evenly(self, draws: int, rows: Tensor, free: Mapping[str, Tensor]) -> Values:
        """As `draw` for one family, but spread evenly in δM, so that some draws are bright enough for any survey.

        Their `weight` is their density in the population over that of the draws. A single draw is not spread.
        """
        assert self._broad is not None
        if draws == 1:
            return self.draw(draws, rows, free)
        shares = self._shares(torch.tensor(self._broad)).double()
        deviates = torch.linspace(BRIGHTEST, FAINTEST, _DEVIATES, dtype=torch.float64)
        kinds = shares.nonzero()
        grey, order = self.brightness(kinds, deviates).flatten().sort()
        mass = (shares[kinds] * (-deviates.square() / 2).softmax(0)).flatten()[order]
        bins = (grey / _EVEN_WITHIN).floor().unique(return_inverse=True)[1]
        weight = (int(bins.max()) + 1) * torch.bincount(bins, mass)[bins]
        strata = (torch.arange(draws)[:, None] + torch.rand(draws, len(rows), dtype=torch.float64)) / draws
        chosen = torch.searchsorted((mass / weight).cumsum(0), strata).clamp(max=len(grey) - 1)
        values = self._of_kind(kinds[order[chosen] // _DEVIATES, 0])
        return {**values, "delta_M": grey[chosen].float(), "weight": weight[chosen].float()}

    def _of_kind(self, kind: Tensor) -> Values:
        shape = kind.shape
        stretch, warp = (torch.tensor(pair)[(kind == 0).long()] for pair in (_STRETCH, _WARP))
        epsilon_size = self.sky.simulator.flux.epsilon_size
        size = epsilon_size + self.sky.offsets.slopes.shape[1]
        is_epsilon = torch.arange(size) < epsilon_size  # the effects' nuisances keep their own width
        return {name: mean + spread * torch.randn(shape) for name, (mean, spread) in _BROAD.items()} | {
            "kind": kind,
            "delta_M": self.brightness(kind, torch.randn(shape)),
            "R_V": torch.full((1, 1), 3.0),
            "delta_t": _TIMING * torch.randn(shape),
            "stretch": (stretch * torch.randn(shape)).exp(),
            "warp": warp[..., None] * torch.randn(*shape, 4),
            "epsilon": torch.randn(*shape, size) * _MOST_EPSILON ** (torch.rand(*shape, 1) * is_epsilon),
        }

    def __call__(self, view: View, values: Values) -> Tensor:
        late = 0.0 if view.peak else 1.0
        phase = late * (view.phase - values["delta_t"][..., None]) / values["stretch"][..., None]
        held = phase.clamp(*_BAYESN_DAYS)
        flux = view.model.in_channels(values, view.channel, held)
        if self.effect.templates:
            place = ((phase - PHASES[0]) / (PHASES[1] - PHASES[0])).clamp(0, len(PHASES) - 1.001)
            table, kind = self._table(view.band), values["kind"][..., None]
            before, after = (table[view.rows[:, None], (kind - 1).clamp(min=0), place.long() + i] for i in (0, 1))
            flux = before.lerp(after, place.frac()).where(kind > 0, flux)
        # From -1 at 8,200 Å to +1 at 3,000 Å, and from 0 at the peak to 1 a month later.
        blue = 2 * (5000 * (1 + self.sky.fact("z")[view.rows, None]) / self.sky.survey.bands[view.band].centre).log()
        blue, age = blue.float().clamp(-2, 2), held / 30
        terms = torch.stack(torch.broadcast_tensors(blue, (np.pi * blue).cos() / 2, age, age * blue), -1)
        return flux * (-FLUX_PER_MAG * (terms * values["warp"][..., None, :]).sum(-1)).exp()
