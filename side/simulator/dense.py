"""The forward model as written, summed on a 2 Å grid in double precision. It is the check of the fast path."""

from collections.abc import Mapping

import numpy as np

from side.priors.parameters import INTRINSIC_COLOUR
from side.simulator.propagation import Laws, response
from side.simulator.sed_model import SedModel, spline_basis
from side.survey import Survey


def dense_flux(
    model: SedModel, survey: Survey, modulus: np.ndarray, values: Mapping[str, np.ndarray], laws: Laws
) -> np.ndarray:
    """FLUXCAL at every point, for one draw.

    Args:
        modulus: Each SN's distance modulus, shape (SNe,).
        values: Each local parameter, shape (SNe,), and `epsilon` as unit normals, shape (SNe, epsilon_size). It may
            also hold `w0_change`, shape (knots,).
    """
    (grid, templates), matrix = model.templates(*model.spectral_range), model.knot_matrix()
    in_wavelength, in_phase = model.in_wavelength(grid), spline_basis(model.phases)
    change = values["w0_change"].reshape(matrix.shape[1:]) if "w0_change" in values else 0
    flux = []
    for s, curve in enumerate(survey.curves):
        assert curve.z is not None and curve.mwebv is not None
        factors = np.array([1, values["theta1"][s], *values["epsilon"][s, : model.epsilon_size]])
        knots, spectra = (
            np.tensordot(factors, matrix, 1) + change,
            np.tensordot(factors[: len(templates)], templates, 1),
        )
        smooth = model.m0 + modulus[s] + values["delta_M"][s] + values["A_V"][s] * laws.host(grid, values["R_V"][s])
        if laws.colour is not None:
            smooth = smooth + values[INTRINSIC_COLOUR][s] * laws.colour(grid)
        own = np.empty(len(curve))
        for name in set(curve.band):
            seen, weight = response(grid, survey.band_of(curve, name), curve.z, curve.mwebv, laws.milky_way)
            phase = curve.phase[curve.band == name] - values["delta_t"][s]
            magnitude = smooth[seen] + in_phase(phase) @ knots @ in_wavelength[seen].T
            own[curve.band == name] = (model.in_days(phase) @ spectra[:, seen] * 10 ** (-0.4 * magnitude)) @ weight
        flux.append(own)
    return np.concatenate(flux)
