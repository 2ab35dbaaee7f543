"""SALT's fluxes and fits against sncosmo's, and its derivatives against differences."""

import gzip
import shutil

import numpy as np
import pytest
import sncosmo
import torch
from helpers import M20_RANGE

import side
from side.effects import Tripp
from side.errors import SideError
from side.inference.selection.term import Selection
from side.inference.tiles import Tile
from side.mocks.mock import TABLE_1, Mock
from side.mocks.selected import Fluxes, fill_with_few_tries, normal_supernovae
from side.priors import Priors
from side.priors.parameters import REFERENCE_ALPHA, REFERENCE_BETA
from side.simulator import SedModel, Simulator, bind
from side.simulator.salt import MODELS
from side.simulator.sky import normal_light
from side.simulator.source import template
from side.summaries.summariser import Summariser
from side.survey import Generated

VISITS = {f"{band}_LSST": [24.5, 4] for band in "gri"}


def bound(model, size=4, priors=None, **options):
    settings = model if isinstance(model, Simulator) else Simulator(str(model))
    options = {"z_range": (0.1, 0.4), "visits": VISITS, "peaks": "given"} | options
    return bind(settings, priors or Priors(), Generated(size=size, **options).load(settings.model.wavelength_range))


def as_sncosmo(source, simulator, values, s):
    """The model of one SN in sncosmo, with its bands."""
    curve, own = simulator.survey.curves[s], {key: float(v[0, s]) for key, v in values.items() if v.ndim == 2}
    dust = {"effects": [sncosmo.F99Dust(own["R_V"]), sncosmo.F99Dust()], "effect_names": ["host", "mw"]}
    model = sncosmo.Model(source, **dust, effect_frames=["rest", "obs"])
    grey = simulator.modulus[s] + own["delta_M"] - REFERENCE_ALPHA * own["theta1"] + REFERENCE_BETA * own["c_int"]
    model.set(z=curve.z, t0=curve.peak_mjd + own["delta_t"] * (1 + curve.z), x1=own["theta1"], c=own["c_int"])
    model.set(
        x0=10 ** (-0.4 * (simulator.settings.model.m0 + grey)), hostebv=own["A_V"] / own["R_V"], mwebv=curve.mwebv
    )
    bands = {k: sncosmo.Bandpass(b.wavelength, b.transmission, name=k) for k, b in simulator.survey.bands.items()}
    return model, [bands[name] for name in curve.band]


def some_locals(population):
    values = population.sample(1, {"tau": 0.3, "sigma_0": 0.1, "mu_R": 3.0, "sigma_R": 0.3, "colour_mean": 0.0})
    values |= {"theta1": torch.tensor([[-2.5, -0.5, 1.0, 2.5]]), "c_int": torch.tensor([[0.25, 0.1, -0.2, 0.0]])}
    return values | {"delta_t": values["delta_t"] / 4, "epsilon": 0 * values["epsilon"]}


def check_fluxes(model, source):
    simulator, population = bound(model)
    values = some_locals(population)
    for found in (simulator.flux(values)[0].numpy(), simulator.dense(values)[0].numpy()):
        for s, (curve, points) in enumerate(zip(simulator.survey.curves, simulator.survey.slices, strict=True)):
            other, bands = as_sncosmo(source, simulator, values, s)
            wanted = other.bandflux(bands, curve.mjd, 27.5, "ab")
            assert np.abs(2.5 * np.log10(found[points] / wanted)).max() < 1e-3
    return simulator, values


def test_an_invented_model_matches_sncosmo(invented):
    check_fluxes(invented, sncosmo.SALT3Source(invented))


@pytest.mark.parametrize("name", MODELS)
def test_published_fluxes_and_errors_match_sncosmo(name, data, tmp_path):
    for path in (data / "salt" / MODELS[name]).glob("*.gz"):
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    source = getattr(sncosmo, f"{name}Source")(tmp_path)
    model = check_fluxes(name, source)[0].settings.model
    source.set(x1=0.0)
    phases, band = np.array([-5.0, 0.0, 10.0, 25.0]), sncosmo.Bandpass([4400, 4410, 5490, 5500], [0, 1, 1, 0])
    wanted = np.sqrt(source._bandflux_rvar_single(band, phases))
    assert model.relative_error(phases, np.full(4, band.wave_eff)) == pytest.approx(wanted, rel=0.1)


def test_the_jacobian_matches_differences(invented):
    summariser = Summariser(*bound(invented))
    group, coordinates = summariser.group(np.arange(4)), summariser.coordinates
    at = (summariser.mean + 0.7 * summariser.width * torch.randn(4, len(summariser.mean)).clamp(-1, 1)).float()
    jacobian = group.linearise(torch.arange(4), at)[1]
    for column in (0, *map(coordinates.column, ("theta1", "delta_t", "c_int", "delta_M"))):
        step = 0.05 * summariser.width.float()[column] * torch.eye(at.shape[1])[column]
        up, down = (group.linearise(torch.arange(4), at + sign * step)[0] for sign in (1, -1))
        wanted = (up - down) / (2 * step[column])
        assert (jacobian[..., column] - wanted).abs().max() < 0.02 * wanted.abs().max() + 1e-3, column


def test_plain_fits_recover_sncosmo_parameters(invented, tmp_path):
    simulator, population = bound(invented, visits={name: [26, 3] for name in VISITS})
    values, survey = some_locals(population) | {"A_V": torch.zeros(1, 4)}, simulator.survey
    others = [as_sncosmo(sncosmo.SALT3Source(invented), simulator, values, s) for s in range(4)]
    flux = [model.bandflux(bands, c.mjd, 27.5, "ab") for (model, bands), c in zip(others, survey.curves, strict=True)]
    fits = side.fit_light_curves(survey.with_points(flux=np.concatenate(flux)), model=str(invented))
    table = fits.salt_parameters()
    for key, own, tolerance in (("x1", "x1", 0.01), ("c", "c", 0.001), ("t0", "PKMJD", 0.02)):
        assert np.abs(table[own] - [model[key] for model, _ in others]).max() < tolerance
    assert np.array(table["x0"]) == pytest.approx([model["x0"] for model, _ in others], rel=2e-3)
    fits.save(tmp_path)
    header, *rows = (line.split() for line in (tmp_path / "salt.FITRES").read_text().splitlines())
    assert [float(row[header.index("COV_c_x0")]) for row in rows] == pytest.approx(list(table["COV_c_x0"]))


@pytest.mark.parametrize("peak", [True, "measured"])
def test_the_selection_follows_alpha(invented, peak):
    simulator, population = bound(
        invented,
        10,
        Priors(delta_t=0),
        selection={"band": "r", "limit": 21.5, "width": 0.15, "peak": peak},
        z_range=(0.2, 0.3),
    )
    truth = TABLE_1 | {"alpha": 0.28, "colour_mean": -0.07, "colour_width": 0.05, "colour_beta": 2.0, "M_offset": 0.0}
    Mock(truth=truth).observe(simulator, population)
    summariser, free = Summariser(simulator, population), {k: torch.tensor([v]).double() for k, v in truth.items()}
    selection = Selection(summariser, population, {key: (value, 0.01) for key, value in truth.items()}, 0)
    tile = Tile.at(population, summariser.offsets, population.to_unit(free, torch.float64)[None])
    found, make = selection.log_chance(tile, tile.priors).exp().flatten(), normal_supernovae(population)
    kept = fill_with_few_tries(Fluxes.empty(1, summariser.sky), summariser, free, make, normal_light, 8000)[0][0]
    assert kept.min() < 0.4 and (found - kept).abs().max() < 0.03 and abs((found - kept).mean()) < 0.008


def test_a_third_model_needs_only_its_templates_and_knots():
    class Hsiao(SedModel):
        m0, trained, population = -19.3, None, {"tau": 0.2, "sigma_0": 0.1, "R_V": 3.0}
        wavelengths, phases, days = np.array([3000.0, 6000, 9000]), np.array([-10.0, 15, 40]), np.arange(-19.0, 86)

        def templates(self, low, high):
            grid, spectra = template(low, high)
            return grid, spectra[None]

        def knot_matrix(self):
            fading = np.outer(self.phases / 100, np.ones(3))
            return np.stack([0 * fading, fading, 0.02 + 0 * fading])

    simulator, population = bound(Simulator(Hsiao()), 30)
    mock = Mock().observe(simulator, population)
    table = side.fit_light_curves(mock, model=simulator.settings.model).supernovae()
    pulls = (table["theta1_mean"] - mock.truth["theta1"]) / table["theta1_std"]
    assert 0.6 < pulls.std() < 1.4 and np.median(table["theta1_std"]) < 0.5


def test_wrong_uses_and_files_are_refused(invented, tmp_path):
    with pytest.raises(SideError, match="needs a SALT model"):
        bind(
            Simulator(),
            Priors(effects={"tripp": Tripp()}),
            Generated(size=1, z_range=(0.1, 0.2), visits=VISITS).load(M20_RANGE),
        )
    with pytest.raises(SideError, match="only for a SALT model"):
        Simulator(model_errors=False)
    folder = shutil.copytree(invented, tmp_path / "copy")
    (folder / "salt3_color_dispersion.dat").write_text("2000 0.1\n3000 oops\n")
    with pytest.raises(SideError, match=r"salt3_color_dispersion.dat, line 2"):
        Simulator(str(folder))
    (folder / "salt3_template_1.dat").unlink()
    with pytest.raises(SideError, match="has no file .*template_1"):
        Simulator(str(folder))
