"""Several surveys as one, and the calibration that belongs to each."""

import re
from dataclasses import replace

import numpy as np
import pytest
import sncosmo
import torch
from astropy.io import fits
from helpers import M20_RANGE, ROOT, TINY, config_of, mock_model, side, summary

from side.checks.trained_range import untrained_warnings
from side.effects import Calibration, MassStep
from side.errors import SideError
from side.files import read_csv
from side.priors import Priors
from side.runs.building import read_model
from side.simulator.source import BayeSN
from side.survey import Files, Joint, Pantheon, Survey
from side.survey.bands import BandLibrary
from side.survey.pantheon import SAMPLES
from side.survey.readers.snana_text import write_snana

G26_RANGE = (2800.0, 10800.0)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Survey a has mock1 to mock3. Survey b has mock3 a night later, mock4, and another SN called mock1."""
    folder, curves = tmp_path_factory.mktemp("joint"), mock_model(5)[0].survey.curves
    again = replace(curves[2], mjd=curves[2].mjd + 0.01)
    for name, own in {"a": curves[:3], "b": (again, curves[3], replace(curves[4], snid="mock1"))}.items():
        for curve in own:
            write_snana(folder / name / f"{curve.snid}.dat", replace(curve, errors_final=False))
    return folder, curves


def joint(files, own=None, **options):
    samples = {"a": {"path": files[0] / "a"}, "b": {"path": files[0] / "b"} | (own or {})}
    return Joint(samples=samples, **options).load(M20_RANGE)


def test_each_survey_keeps_its_own_options_and_no_sn_counts_twice(files, tmp_path):
    survey = joint(
        files, {"zero_points": {"B_CSP": ["vega", 0.1]}, "error_floor": 0.2, "sigma_pec": 300}, zero_points="paper"
    )
    assert dict(zip(survey.snids, survey.samples, strict=True)) == {
        "mock1": "a",
        "mock2": "a",
        "mock3": "a+b",
        "b_mock1": "b",
        "mock4": "b",
    }
    assert len(survey.curves[2]) == 2 * len(files[1][2]) and survey.velocity_scatter.tolist() == [
        150,
        150,
        150,
        300,
        300,
    ]
    assert 2.5 * np.log10(survey.bands["b_B_CSP"].reference / survey.bands["a_B_CSP"].reference) == pytest.approx(0.1)
    assert (survey.curves[4].flux_err > 0.18 * survey.curves[4].flux).all() and (
        survey.curves[0].flux_err == files[1][0].flux_err
    ).mean() > 0.3
    survey.save(tmp_path / "survey")
    opened = Survey.open(tmp_path / "survey")
    assert (
        opened.samples == survey.samples and opened.bands["b_H_RC"].sample == "b" and opened.journal == survey.journal
    )


def test_the_user_may_pick_one_survey_or_exclude_an_sn_from_all(files):
    first = joint(files, duplicates="first")
    assert len(first.curves[2]) == len(files[1][2]) and first.samples[2] == "a"
    assert "mock3" not in joint(files, exclude=["mock3"]).snids and joint(files, include=["mock4"]).snids == ["mock4"]
    assert joint(files, {"exclude": ["mock3"]}).samples[2] == "a"
    with pytest.raises(SideError, match="survey.samples.b has no key pth. Did you mean path"):
        joint(files, {"pth": "x"})


def test_a_covariance_between_bands_and_surveys_is_that_of_the_magnitudes(files):
    survey, matrix = joint(files), 1e-4 * np.array([[1.0, 0.8, 0.1], [0.8, 4.0, -0.5], [0.1, -0.5, 2.0]])
    effect = Calibration(
        0.03, ties={"b_V_CSP": "other V"}, covariance={"labels": ["a B", "b B", "other V"], "cov": matrix}
    )
    population = Priors(effects={"zp": effect}).bind(survey, 42)
    values, bands = population.sample(20_000), survey.points("band").tolist()
    points = [bands.index(name) for name in ("a_B_CSP", "b_B_CSP", "b_V_CSP", "a_V_CSP")]
    shifts = population.effects[0].magnitudes(values, None)[:, points]
    assert shifts[:, :3].T.cov().numpy() == pytest.approx(matrix, abs=1.2e-5) and float(
        shifts[:, 3].std()
    ) == pytest.approx(0.03, rel=0.03)
    derived = population.effects[0].derived({name: values[name].numpy() for name in population.direct})
    assert derived["zp_other_V"] == pytest.approx(shifts[:, 2].numpy(), abs=1e-6)


def test_a_mass_step_leaves_an_unknown_host_half_way(files):
    masses = (9.0, 11.0, None, 10.0, 8.0)
    survey = replace(
        joint(files), curves=tuple(replace(c, host_logmass=m) for c, m in zip(joint(files).curves, masses, strict=True))
    )
    population = Priors(effects={"step": MassStep()}).bind(survey, 42)
    offset = population.given(population.typical() | {"mass_step": torch.tensor(0.1)})["offset"]
    assert offset.tolist() == pytest.approx([0.05, -0.05, 0, -0.05, 0.05])


def test_the_manuals_example_trains_and_names_each_survey(files, tmp_path):
    example = re.search(
        r"```yaml\n(# conf/survey/mine.yaml.*?)```", (ROOT / "docs" / "surveys.md").read_text(), re.DOTALL
    )[1]
    (tmp_path / "conf" / "survey").mkdir(parents=True)
    (tmp_path / "conf" / "survey" / "mine.yaml").write_text(example)
    (tmp_path / "nearby_peaks.csv").write_text("snid,mwebv\nmock2,0.02\n")
    (tmp_path / "SEARCHEFF_SPEC_DES.DAT").write_text(
        "OPT_EXTRAP: 1\nVARNAMES: i SPECEFF\nSPECEFF: 18 1\nSPECEFF: 23 0\n"
    )
    for name, own in (("nearby_sne", "a"), ("deep_sne", "b")):
        (tmp_path / name).symlink_to(files[0] / own)
    options = [
        "survey=mine",
        "survey.samples.deep.kcor=null",
        "survey.samples.deep.redshift=null",
        "simulator.model=M20",
    ]
    side("train", "--config-dir", "conf", *options, *TINY[1:], "hydra.run.dir=run", cwd=tmp_path)
    assert [row["survey"] for row in read_csv(tmp_path / "run" / "supernovae.csv")][1:4] == [
        "nearby",
        "nearby+deep",
        "deep",
    ]
    assert (
        summary(tmp_path / "run")["survey"]["supernovae"] == 5
        and "nearby+deep" in (tmp_path / "run" / "report.html").read_text()
    )


def test_bands_beyond_a_models_training_are_named_and_can_be_left_out(tmp_path):
    survey = read_model(config_of("survey=lsst", "survey.size=4", "survey.z_range=[0.2,0.25]"))[0].survey
    for curve in survey.curves:
        write_snana(tmp_path / f"{curve.snid}.dat", replace(curve, errors_final=False))
    w22, real = BayeSN.load("W22"), Files(path=tmp_path).load(M20_RANGE)
    (warning,) = untrained_warnings(real, w22)
    assert "g_LSST (4 SNe)" in warning and "r_LSST" not in warning and "survey.wavelengths=[3500,18500]" in warning
    cut = Files(path=tmp_path, wavelengths=[3500, 18500]).load(M20_RANGE)
    assert set(real.bands) - set(cut.bands) == {"g_LSST"} and not untrained_warnings(cut, w22)
    without_spectra = replace(survey, curves=tuple(replace(c, photometric=True) for c in survey.curves))
    assert "simulator.model=G26" in untrained_warnings(without_spectra, w22)[0]
    assert not untrained_warnings(without_spectra, BayeSN.load("T21"))
    assert not untrained_warnings(real, BayeSN.load("G26")) and not untrained_warnings(survey, w22)


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_synthetic_magnitudes_through_every_kcor_file_agree_with_sncosmo(data):
    wavelength, worst, count = np.arange(900.0, 40_000, 2), 0, 0
    flux = 1e-15 * (wavelength / 5000) ** -1.5 * (1.2 + np.sin(wavelength / 300))
    for path in sorted((data / "pantheon_plus" / "kcor").glob("*.fits")):
        library, file = BandLibrary(kcor=str(path)), fits.open(path)
        curves, spectra = file["FilterTrans"].data, file["PrimarySED"].data
        for column, row in enumerate(file["ZPoff"].data, 1):
            if (name := library.kcor_name(row["Filter Name"])) is None or row["Filter Name"][0] == "*":
                continue
            theirs = sncosmo.Bandpass(
                curves.field(0).astype(float), curves.field(column).astype(float), trim_level=1e-9
            )
            primary = sncosmo.Spectrum(spectra.field(0).astype(float), spectra[row["Primary Name"]].astype(float))
            near = (wavelength > theirs.minwave() - 50) & (wavelength < theirs.maxwave() + 50)
            own = sncosmo.Spectrum(wavelength[near], flux[near]).bandflux(theirs)
            expected = row["Primary Mag"] - 2.5 * np.log10(own / primary.bandflux(theirs))
            band = library.band(name)
            found = 27.5 - 2.5 * np.log10(
                np.trapezoid(flux * band.at(wavelength) * wavelength, wavelength) / band.reference
            )
            worst, count = max(worst, abs(found - expected)), count + 1
    print(f"{count} filters, worst {1e3 * worst:.3f} mmag")
    assert worst < 0.002 and count > 200


def test_all_of_pantheon_is_kept_or_left_out_with_a_reason(data, tmp_path):
    side("inspect", "survey=pantheon", "survey.add=all", "plot=4", f"hydra.run.dir={tmp_path}")
    rows = read_csv(tmp_path / "survey.csv")
    assert {name for row in rows for name in row["survey"].split("+")} == set(SAMPLES) and len(rows) > 2000
    assert all((int(row["n_kept"]) > 0) != bool(row["left_out"]) and "problems" not in row["left_out"] for row in rows)
    kept = [row["snid"] for row in rows if int(row["n_kept"])]
    assert len(set(kept)) == len(kept) and next(row for row in rows if row["snid"] == "580104")["left_out"].startswith(
        "merged with 1261579"
    )


def test_pantheons_three_surveys_have_their_own_calibration(data):
    simulator, population = read_model(
        config_of("survey=pantheon", "effects=[calibration]", "priors.effects.calibration.covariance=pantheon")
    )
    survey = simulator.survey
    assert (
        len(survey) >= 620
        and [sum(name.startswith(kind) for name in population.direct) for kind in ("zp_", "filter_shift_")] == [12, 12]
        and not any("trained on" in text for text in survey.journal.warnings)
    )
    assert 2.5 * np.log10(
        survey.bands["foundation_PS1-r"].reference / survey.bands["ps1md_PS1-r"].reference
    ) == pytest.approx(0.033, abs=0.001)


def test_pantheons_tables_serve_as_overrides_and_its_peaks_are_found(data):
    root = data / "pantheon_plus"
    right = {curve.snid: curve for curve in Pantheon(samples=["ps1md"], peaks="given").load(G26_RANGE).curves}
    for tables in ([root / "Pantheon+SH0ES.dat"], sorted((root / "header_overrides").iterdir())):
        survey = Files(path=root / "photometry" / "Pantheon_PS1MD", overrides=list(map(str, tables))).load(G26_RANGE)
        shared = [(curve, right[curve.snid]) for curve in survey.curves if curve.snid in right]
        assert len(shared) > 260 and max(abs(own.z_c - other.z_c) for own, other in shared) < 2e-4
        assert sum(abs(own.peak_mjd - other.peak_mjd) / (1 + own.z) > 7.5 for own, other in shared) <= 5


def test_an_snana_simulation_keeps_its_peaks(data):
    read, survey = Files(path=data / "snana_mock").examine(G26_RANGE)
    given = {curve.origin: curve.peak_mjd for curve in read}
    assert not survey.journal.problems and len(survey) > 1600 and set(survey.samples) == {"DES", "FOUNDATION", "PS1MD"}
    assert all(curve.peak_mjd == given[curve.origin] for curve in survey.curves)
