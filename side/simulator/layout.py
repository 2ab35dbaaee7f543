"""Lays out a survey's band integrals: one quadrature rule for each channel, which is one SN in one band."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from side.errors import SideError
from side.processes import in_processes
from side.progress import progress
from side.simulator.dust import DustLaw, milky_way_dimming
from side.simulator.propagation import response
from side.simulator.quadrature import band_rule
from side.simulator.sed_model import SedModel
from side.survey import Survey
from side.survey.bands import Band

_TEMPLATE = (1000.0, 25000.0)
"""The rest wavelengths of the template, Å, to which a model can be extended."""
_BLUEST = 1500.0
"""A band that ends below this rest wavelength sees next to nothing of an SN Ia."""
_REMEMBERED = 2**13
"""The number of quadrature rules that are cached. A survey that needs more works them out on all cores."""


@lru_cache(maxsize=_REMEMBERED)
def _rule(model: SedModel, extended: bool, nodes: int, band: Band, z: float, mwebv: float, law: DustLaw) -> np.ndarray:
    """`band_rule` at μ = 0. It is remembered, since many SNe are tried at each redshift, and each in many surveys."""
    if extended and (band.edges[1] < _BLUEST * (1 + z) or band.edges[0] > _TEMPLATE[1] * (1 + z)):
        raise SideError(
            f"Band {band.name} is beyond the SN template at z = {z:.2f}. Put it in survey.exclude_bands, or narrow"
            " priors.effects.photo_z.range."
        )
    grid, spectra = model.templates(*(_TEMPLATE if extended else model.spectral_range))
    seen, weight = response(grid, band, z, mwebv, law)
    first, last = np.searchsorted(model.days, model.phases[[0, -1]].astype(int))
    found = band_rule(grid[seen], spectra.reshape(-1, len(grid))[:, seen], weight, slice(first, last + 1), nodes)
    return found.astype(np.float32)


class BandIntegrals(NamedTuple):
    """The quadrature rules of a survey. Channels that have the same band at the same redshift share one rule.

    Attributes:
        wavelengths: The nodes in rest-frame Å, shape (rules, nodes).
        weights: The flux at each node for each template, shape (templates, rules, phases, nodes). The phases are the
            model's days, each cut into its `steps`.
        rule: Each channel's rule.
        scale: Turns a rule's weights into one channel's FLUXCAL, shape (channels, nodes).
        channel: Each point's channel.
        owner: Each channel's SN.
    """

    wavelengths: np.ndarray
    weights: np.ndarray
    rule: np.ndarray
    scale: np.ndarray
    channel: np.ndarray
    owner: np.ndarray


def band_integrals(
    model: SedModel, survey: Survey, modulus: np.ndarray, nodes: int, extended: bool, milky_way: DustLaw
) -> BandIntegrals:
    """With an `extended` model, the Milky Way's dust is applied at the nodes, so that more SNe share each rule."""
    names, band = survey.band_numbers
    pairs, channels = np.unique(survey.owner * len(names) + band, return_inverse=True)
    owner, numbers = np.divmod(pairs, len(names))
    z, mwebv, known = survey.each("z")[owner], survey.each("mwebv")[owner], dict[tuple[Band, float, float], int]()
    bands = (survey.band_of(survey.curves[s], names[n]) for s, n in zip(owner.tolist(), numbers.tolist(), strict=True))
    keys = zip(bands, z.tolist(), (mwebv * (not extended)).tolist(), strict=True)
    rule = np.array([known.setdefault(key, len(known)) for key in keys])

    days, templates = model.days, len(model.templates(*model.spectral_range)[1])
    wanted, label = list(known), "Laying out the band integrals"

    def rules(start: int) -> tuple[np.ndarray, np.ndarray]:
        own = progress(wanted[start : start + _REMEMBERED], label * (len(wanted) <= _REMEMBERED), unit=" bands")
        table = np.stack([_rule(model, extended, nodes, *key, milky_way) for key in own])
        return table[:, 0].astype(float), table[:, 1:].reshape(len(table), templates, len(days), nodes)

    parts = in_processes(rules, range(0, len(wanted), _REMEMBERED), label * (len(wanted) > _REMEMBERED))
    wavelengths, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    weights = weights.swapaxes(0, 1)
    del parts
    if model.steps > 1:
        phases = np.linspace(days[0], days[-1], (len(days) - 1) * model.steps + 1)
        weights = model.in_days(phases).astype(np.float32) @ weights
    dimming = milky_way_dimming(wavelengths[rule] * (1 + z[:, None]), extended * mwebv[:, None], milky_way)
    scale = dimming * 10 ** (-0.4 * (model.m0 + modulus[owner, None]))
    return BandIntegrals(wavelengths, weights, rule, scale, channels, owner)
