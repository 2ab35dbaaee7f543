"""Lays out a survey's band integrals: one quadrature rule for each channel, which is one SN in one band."""

from functools import lru_cache

import numpy as np

from side.errors import SideError
from side.progress import progress
from side.simulator.propagation import milky_way_dimming, response
from side.simulator.quadrature import band_rule
from side.simulator.source import FIRST_DAY, LAST_DAY, BayeSN, template
from side.survey import Survey
from side.survey.bands import Band

_TEMPLATE = (1000.0, 25000.0)
"""The rest wavelengths of the template, Å, to which a model can be extended."""
_BLUEST = 1500.0
"""A band that ends below this rest wavelength sees next to nothing of an SN Ia."""


@lru_cache(maxsize=2**15)
def _shared_rule(band: Band, z: float, days: tuple[int, int], nodes: int) -> np.ndarray:
    """The rule of an extended model, without dust and at μ = 0. Many SNe are tried at each node of redshift."""
    if band.edges[1] < _BLUEST * (1 + z) or band.edges[0] > _TEMPLATE[1] * (1 + z):
        raise SideError(
            f"Band {band.name} is beyond the SN template at z = {z:.2f}. Put it in survey.exclude_bands, or narrow"
            " priors.effects.photo_z.range."
        )
    grid, spectra = template(*_TEMPLATE)
    seen, weight = response(grid, band, z, 0.0)
    return band_rule(grid[seen], spectra[:, seen], weight, slice(*days), nodes).astype(np.float32)


def band_integrals(
    model: BayeSN, survey: Survey, modulus: np.ndarray, nodes: int, extended: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rules as `band_rule` gives them, shape (channels, 1 + days, nodes), each point's channel, and each one's
    SN."""
    grid, spectra = template(*model.wavelength_range)
    days = (max(int(model.phases[0]) - FIRST_DAY, 0), int(model.phases[-1]) - FIRST_DAY + 1)
    bands, points = zip(*(np.unique(curve.band, return_inverse=True) for curve in survey.curves), strict=True)
    counts = np.array([len(names) for names in bands])
    firsts = counts.cumsum() - counts
    table = np.empty((counts.sum(), LAST_DAY - FIRST_DAY + 2, nodes), np.float32)
    for s, curve in enumerate(progress(survey.curves, "Laying out the band integrals", unit=" SNe")):
        assert curve.z is not None and curve.mwebv is not None
        distance = 10 ** (-0.4 * (model.m0 + modulus[s]))
        for channel, name in enumerate(bands[s], firsts[s]):
            if extended:  # the Milky Way's dust is smooth, so it can be applied at the nodes
                table[channel] = rule = _shared_rule(survey.band_of(curve, name), curve.z, days, nodes)
                table[channel, 1:] = rule[1:] * (distance * milky_way_dimming(rule[0] * (1 + curve.z), curve.mwebv))
            else:
                seen, weight = response(grid, survey.band_of(curve, name), curve.z, curve.mwebv)
                table[channel] = band_rule(grid[seen], spectra[:, seen], weight * distance, slice(*days), nodes)
    channels = np.concatenate([own + first for own, first in zip(points, firsts, strict=True)])
    return table, channels, np.arange(len(survey)).repeat(counts)
