"""The light curves of contaminants: templates, and a broad class for what none of them describes.

The broad class is BayeSN far beyond its population: faster or slower, of any colour and brightness, and with much more
ε. Both kinds are stretched in time and warped in wavelength at random, since no object is a copy of its template.
Hydrogen-rich SNe differ the most among themselves, so theirs may vary more.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from side.effects.contaminants import Contaminants
from side.simulator.dust import milky_way_dimming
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
        self.effect, self.sky, self._tables = effect, sky, dict[str, tuple[Tensor, Tensor, Tensor]]()
        pairs = [_BROAD["delta_M"], *((each.magnitude - PEAK, each.scatter) for each in effect.templates)]
        self._brightness = torch.tensor(pairs)
        self._families = torch.tensor(effect.families if family is None else effect.families[family : family + 1])
        self._variety = torch.tensor(
            [1.0, *(effect.variety if each.hydrogen_rich else 1.0 for each in effect.templates)]
        )

    @cached_property
    def _spectra(self) -> np.ndarray:
        return np.stack([spectra_of(template) for template in self.effect.templates])

    def _table(self, band: str) -> tuple[Tensor, Tensor, Tensor]:
        """Each template's flux in a band, shape (redshifts, templates, phases), and each SN's row and factor on that.

        The Milky Way's dust is taken at the band's centre, so that all SNe at one redshift share a row.
        """
        if band not in self._tables:
            survey, simulator = self.sky.survey, self.sky.simulator
            redshifts, rows = np.unique(survey.each("z"), return_inverse=True)
            weights = np.zeros((len(redshifts), len(WAVELENGTHS)), np.float32)
            for row, z in enumerate(redshifts):
                seen, weight = response(WAVELENGTHS, survey.bands[band], z, 0.0)
                weights[row, seen] = weight
            used = weights.any(0)
            table = np.tensordot(weights[:, used], self._spectra[..., used], (1, 2))
            centre = np.array(survey.bands[band].centre)
            dimming = milky_way_dimming(centre, survey.each("mwebv"), simulator.laws.milky_way)
            factor = torch.from_numpy(dimming * 10 ** (-0.4 * simulator.modulus)).float()
            self._tables[band] = torch.from_numpy(table), torch.from_numpy(rows), factor
        return self._tables[band]

    def brightness(self, kind: Tensor, score: Tensor) -> Tensor:
        """δM at these normal deviates of each kind's luminosity function."""
        mean, scatter = self._brightness[kind].unbind(-1)
        return mean + scatter * score

    def draw(self, draws: int, rows: Tensor, free: Mapping[str, Tensor]) -> Values:
        """Parameters of shape (draws, SNe). Their `kind` is 0 for the broad class, and counts the templates from 1."""
        if len(self._families) > 1:
            return self._of_kind((self.effect.log_mix(free).exp().float() @ self._families).multinomial(draws, True).T)
        (shares,) = self._families
        return self._of_kind(shares.multinomial(draws * len(rows), True).view(draws, len(rows)))

    def draw_evenly(self, draws: int, rows: Tensor, free: Mapping[str, Tensor]) -> Values:
        """As `draw` for one family, but spread evenly in δM, so that some draws are bright enough for any survey.

        Their `weight` is their density in the population over that of the draws. A single draw is not spread.
        """
        if draws == 1:
            return self.draw(draws, rows, free)
        (shares,) = self._families.double()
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
        if self.effect.variety > 1:
            stretch, warp = torch.stack([stretch, warp]) * self._variety[kind] ** torch.rand(shape)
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
        broad = values["kind"][..., None] == 0
        flux = view.model.in_channels(values, view.channel, held) if broad.any() else torch.zeros_like(phase)
        if not broad.all():
            place = ((phase - PHASES[0]) / (PHASES[1] - PHASES[0])).clamp(0, len(PHASES) - 1.001)
            (table, rows, factor), template = self._table(view.band), (values["kind"] - 1).clamp(min=0)
            first = (rows[view.rows] * table.shape[1] + template)[..., None] * len(PHASES) + place.long()
            flux = flux.where(
                broad, table.take(first).lerp(table.take(first + 1), place.frac()) * factor[view.rows, None]
            )
        # From -1 at 8,200 Å to +1 at 3,000 Å, and from 0 at the peak to 1 a month later.
        blue = 2 * (5000 * (1 + self.sky.fact("z")[view.rows, None]) / self.sky.survey.bands[view.band].centre).log()
        blue, age = blue.float().clamp(-2, 2), held / 30
        tilt, bump, fading, cooling = (-FLUX_PER_MAG * values["warp"][..., None, :]).unbind(-1)
        return flux * (tilt * blue + bump * (np.pi * blue).cos() / 2 + (fading + cooling * blue) * age).exp()
