"""Says which knots of the SED the data leave at their prior."""

from collections.abc import Mapping

import numpy as np

from side.effects.sed import sed_of
from side.priors import Population

UNCONSTRAINED = 0.9
"""A knot is left at its prior if its posterior is wider than this share of it."""


def knot_warnings(population: Population, deviations: Mapping[str, float]) -> list[str]:
    """One warning that names such knots by wavelength, given each global's posterior deviation."""
    if (sed := sed_of(population)) is None or sed.grid is None:
        return []
    free = sed.on_grid({name: np.array([deviations[name]]) for name in sed.direct})[0] > UNCONSTRAINED * sed.sigma
    places = [
        f"{wavelength:g} Å at "
        + ("all phases" if own.all() else ", ".join(f"{t:g}" for t in sed.grid.phases[own]) + " d")
        for wavelength, own in zip(sed.grid.wavelengths, free.T, strict=True)
        if own.any()
    ]
    warning = (
        f"Too few SNe or bands constrain {free.sum()} of the SED's {free.size} knots, so they stay at their prior,"
        f" about the chosen model: {'; '.join(places)}. Their uncertainty is included."
    )
    return [warning] if places else []
