"""The forward model as written, summed on a 2 Å grid in double precision. It is the check of the fast path."""

from collections.abc import Mapping

import numpy as np
from extinction import fitzpatrick99

from side.simulator.propagation import response
from side.simulator.source import FIRST_DAY, LAST_DAY, BayeSN, spline_basis, template
from side.survey import Survey


def dense_flux(model: BayeSN, survey: Survey, modulus: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """FLUXCAL at every point, for one draw.

    Args:
        modulus: Each SN's distance modulus, shape (SNe,).
        values: Each local parameter, shape (SNe,), and `epsilon` as unit normals, shape (SNe, epsilon_size). It may
            also hold `w0_change`, shape (knots,).
    """
    grid, spectra = template(*model.wavelength_range)
    in_wavelength, in_phase = spline_basis(model.wavelengths)(grid), spline_basis(model.phases)
    w0 = model.w0 + (values["w0_change"].reshape(len(model.phases), -1).T if "w0_change" in values else 0)
    flux = []
    for s, curve in enumerate(survey.curves):
        assert curve.z is not None and curve.mwebv is not None
        knots = w0 + values["theta1"][s] * model.w1
        knots[1:-1] += (
            (model.epsilon_factor @ values["epsilon"][s, : model.epsilon_size]).reshape(len(model.phases), -1).T
        )
        fixed = model.m0 + modulus[s] + values["delta_M"][s]
        dust = fitzpatrick99(grid, float(values["A_V"][s]), float(values["R_V"][s]))
        own = np.empty(len(curve))
        for name in set(curve.band):
            seen, weight = response(grid, survey.band_of(curve, name), curve.z, curve.mwebv)
            phase = curve.phase[curve.band == name] - values["delta_t"][s]
            day, part = np.divmod((phase - FIRST_DAY).clip(0, LAST_DAY - FIRST_DAY - 1e-9), 1)
            below, above = spectra[day.astype(int), seen], spectra[day.astype(int) + 1, seen]
            magnitude = fixed + in_phase(phase) @ (in_wavelength[seen] @ knots).T + dust[seen]
            own[curve.band == name] = ((below + part[:, None] * (above - below)) * 10 ** (-0.4 * magnitude)) @ weight
        flux.append(own)
    return np.concatenate(flux)
