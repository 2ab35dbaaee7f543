"""Lays out a survey's band integrals: one quadrature rule for each channel, which is one SN in one band."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from side.errors import SideError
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


def _rule(model: SedModel, reach: tuple[float, float], nodes: int, *seen_through: Any) -> np.ndarray:
    """`band_rule` within some rest wavelengths, for the arguments of `response` after its grid."""
    grid, spectra = model.templates(*reach)
    seen, weight = response(grid, *seen_through)
    first, last = np.searchsorted(model.days, model.phases[[0, -1]].astype(int))
    return band_rule(grid[seen], spectra.reshape(-1, len(grid))[:, seen], weight, slice(first, last + 1), nodes)


@lru_cache(maxsize=2**15)
def _shared_rule(model: SedModel, band: Band, z: float, nodes: int) -> np.ndarray:
    """The rule of an extended model, without dust and at μ = 0. Many SNe are tried at each node of redshift."""
    if band.edges[1] < _BLUEST * (1 + z) or band.edges[0] > _TEMPLATE[1] * (1 + z):
        raise SideError(
            f"Band {band.name} is beyond the SN template at z = {z:.2f}. Put it in survey.exclude_bands, or narrow"
            " priors.effects.photo_z.range."
        )
    return _rule(model, _TEMPLATE, nodes, band, z, 0.0).astype(np.float32)


class BandIntegrals(NamedTuple):
    """The quadrature rules of a survey.

    Attributes:
        wavelengths: The nodes in rest-frame Å, shape (channels, nodes).
        weights: FLUXCAL at each node for each template, shape (templates, channels, phases, nodes). The phases are the
            model's days, each cut into its `steps`.
        channel: Each point's channel.
        owner: Each channel's SN.
    """

    wavelengths: np.ndarray
    weights: np.ndarray
    channel: np.ndarray
    owner: np.ndarray


def band_integrals(
    model: SedModel, survey: Survey, modulus: np.ndarray, nodes: int, extended: bool, milky_way: DustLaw
) -> BandIntegrals:
    bands, points = zip(*(np.unique(curve.band, return_inverse=True) for curve in survey.curves), strict=True)
    counts, days = np.array([len(names) for names in bands]), model.days
    firsts, templates = counts.cumsum() - counts, len(model.templates(*model.spectral_range)[1])
    table = np.empty((counts.sum(), 1 + templates * len(days), nodes), np.float32)
    for s, curve in enumerate(progress(survey.curves, "Laying out the band integrals", unit=" SNe")):
        assert curve.z is not None and curve.mwebv is not None
        distance = 10 ** (-0.4 * (model.m0 + modulus[s]))
        for channel, name in enumerate(bands[s], firsts[s]):
            band, dimming = survey.band_of(curve, name), np.ones(1)
            if extended:  # the Milky Way's dust is smooth, so it can be applied at the nodes
                rule = _shared_rule(model, band, curve.z, nodes)
                dimming = milky_way_dimming(rule[0] * (1 + curve.z), curve.mwebv, milky_way)
            else:
                rule = _rule(model, model.spectral_range, nodes, band, curve.z, curve.mwebv, milky_way)
            table[channel, 0], table[channel, 1:] = rule[0], rule[1:] * (distance * dimming)
    weights = table[:, 1:].reshape(len(table), templates, len(days), nodes).swapaxes(0, 1)
    if model.steps > 1:
        weights = (
            model.in_days(np.linspace(days[0], days[-1], (len(days) - 1) * model.steps + 1)).astype(np.float32)
            @ weights
        )
    channels = np.concatenate([own + first for own, first in zip(points, firsts, strict=True)])
    return BandIntegrals(table[:, 0].astype(float), weights, channels, np.arange(len(survey)).repeat(counts))
