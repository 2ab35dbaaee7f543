import extinction
import numpy as np
import pytest
import torch
from astropy import units
from dust_extinction import parameter_averages
from helpers import cadence

from side.errors import SideError
from side.priors import Priors
from side.simulator import Simulator, bind
from side.simulator.source import template
from side.survey.lightcurve import MILKY_WAY_R_V

LIBRARY = {
    "F99": lambda wavelength, r_v: extinction.fitzpatrick99(wavelength, 1.0, r_v),
    "CCM89": lambda wavelength, r_v: parameter_averages.CCM89(Rv=r_v)(wavelength * units.angstrom),
    "O94": lambda wavelength, r_v: parameter_averages.O94(Rv=r_v)(wavelength * units.angstrom),
    "G23": lambda wavelength, r_v: parameter_averages.G23(Rv=r_v)(wavelength * units.angstrom),
    "own": lambda wavelength, r_v: 1 + (5500 / wavelength - 1) * 4 / r_v,
}


@pytest.mark.parametrize("name", LIBRARY)
def test_each_law_dims_a_band_as_its_library_does(name):
    law, survey = LIBRARY[name], cadence(3)
    settings = Simulator(dust_law=law if name == "own" else name, milky_way_law=law if name == "own" else name)
    simulator, population = bind(settings, Priors(), survey)
    values = {key: torch.zeros(1, 3) for key in ("theta1", "delta_M", "delta_t")}
    values |= {"A_V": torch.tensor([[0.3, 1.0, 1.5]]), "R_V": torch.tensor([[2.4, 3.1, 4.5]])}
    found = simulator.flux(values | {"epsilon": torch.zeros(1, 3, population.epsilon_size)})[0].numpy()
    model, (grid, spectra), wanted = settings.model, template(*settings.model.wavelength_range), []
    for s, curve in enumerate(survey.curves):
        seen = grid * (1 + curve.z)
        dust = float(values["A_V"][0, s]) * law(grid, float(values["R_V"][0, s]))
        dust += MILKY_WAY_R_V * curve.mwebv * law(seen, MILKY_WAY_R_V) + model.m0 + simulator.modulus[s]
        light = model.in_days(curve.phase) @ spectra * 10 ** (-0.4 * (model.mean_sed(curve.phase, grid) + dust))
        bands = [survey.bands[band] for band in curve.band]
        wanted += [own @ (band.at(seen) * seen) / band.reference for own, band in zip(light, bands, strict=True)]
    assert np.abs(2.5 * np.log10(found / wanted)).max() < 1e-3


@pytest.mark.parametrize(
    "law, words",
    [("CMM89", "Did you mean CCM89"), (lambda w: w, "must take wavelengths"), (lambda w, r: w * 0 + (r > 3), "smooth")],
)
def test_a_wrong_law_is_refused(law, words):
    with pytest.raises(SideError, match=f"simulator.dust_law.*{words}"):
        Simulator(dust_law=law)
