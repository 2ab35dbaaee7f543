"""Ordinary files that are easily misread. Each folder in cases/ has invented files, and the command that reads them."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import sncosmo
from helpers import M20_RANGE, config_of, side

from side import assets
from side.errors import SideError
from side.runs.building import build
from side.survey import Files
from side.survey.bands import BandLibrary
from side.survey.journal import by_cause
from side.survey.naming import by_full_name

CASES = Path(__file__).with_name("cases")
PEAK_FLUX = 19922.1


@pytest.fixture
def case(monkeypatch):
    def read(name, *more, folder=None):
        monkeypatch.chdir(folder or CASES / name)
        arguments = shlex.split((CASES / name / "cmd.txt").read_text())[3:]
        return build(config_of(*arguments, *more, name="inspect"), "survey").examine(M20_RANGE)[1]

    return read


def said(survey):
    return "\n".join([*survey.journal.problems, *survey.journal.warnings, *survey.journal.cuts()])


@pytest.mark.parametrize(
    ("name", "words", "refused"),
    [
        ("atlas_baseline", "2099aa has a baseline that is not zero", False),
        ("atlas_quality", "1 points left out: failing the survey's usual quality cuts", False),
        ("error_cell", "line 3: mjd must be a finite number, not '#VALUE!'", True),
        ("flux_limit_row", "1 points left out: upper limits", False),
        ("ignore_photflag", "2 points left out: named in d.IGNORE", False),
        ("jd_same_sn_twice", "ZTF99aaaaaaa is the same SN as 2099aa", False),
        ("point_id_column", "The column id differs in every row", False),
        ("sncosmo_snana_zpt", "ZPT with ZPSYS marks a file of sncosmo's", False),
        ("sntype_120", "SNTYPE of 2099aa (120)", False),
        ("ztf_dr2_real_columns", "error floors of 2.5 to 6 %", False),
        ("jla_list", "SALT2's own format, which is not supported", True),
        ("kcor_in_folder", "Not read, as they are not light curves: kcor_X.fits", False),
        ("letters_as_2mass", "In SURVEY KAIT the letters B, I, J", True),
        ("lfs_pointer", "git lfs pull", True),
        ("mwebv_zero", "MWEBV is 0 for 2099aa", False),
        ("no_redshift_many", "no redshift for survey.redshift (2099aa)", False),
        ("non_ia", "SNTYPE of 2099aa (29)", False),
        ("override_zhel", "z and z_c differ", False),
        ("partial_map_hides_warning", "The bands V are taken as", False),
        ("photflag", "survey.reject_flags", False),
        ("same_sn_twice", "2099aa_other is the same SN as 2099aa", False),
        ("saturated_row", "in survey.exclude (2099aa)", False),
        ("two_instruments", "survey.duplicates=merge", True),
        ("vpec_old_sign", "VPEC was taken out of the redshifts of 2099aa,", False),
    ],
)
def test_what_is_said(case, name, words, refused):
    survey = case(name)
    assert words in said(survey) and len(survey.journal.problems) == refused


@pytest.mark.parametrize(
    ("name", "options", "fact", "values"),
    [
        ("override_foreign_conflict", "", "host_logmass", [10.3]),
        ("override_list", "", "z_c", [1.032 / (1 + 120 / 299792.458) - 1]),
        ("override_list", "survey.overrides=v.txt", "z_c", [1.031 / (1 + 120 / 299792.458) - 1]),
        ("override_list", "survey.overrides=[v.txt,z.txt]", "z", [0.03]),
        ("zhel_error_dropped", "", "z_err", [0.005]),
        ("peak_9d_off", "", "peak_mjd", [59000]),
        ("peak_hijacked", "", "peak_mjd", [59000, 59000]),
        ("same_sn_twice", "", "z", [0.03]),
        ("sncosmo_ascii", "", "mwebv", [0.03]),
        ("vpec_old_sign", "", "z_c", [0.03255, 0.02945]),
        ("vpec_old_sign", "survey.vpec=old", "z_c", [0.03255, 0.03255]),
        ("vpec_old_sign", "survey.vpec=off", "z_c", [0.031, 0.031]),
    ],
)
def test_values(case, name, options, fact, values):
    survey = case(name, *options.split())
    assert not survey.journal.problems and survey.each(fact) == pytest.approx(
        values, abs=1 if fact == "peak_mjd" else 1e-5
    )


@pytest.mark.parametrize(
    ("name", "options", "points"),
    [
        ("photflag", "survey.reject_flags=[8,16]", [15]),
        ("saturated_row", "survey.exclude=[]", [16, 16]),
        ("two_instruments", "survey.duplicates=merge", [32]),
        ("two_instruments", "survey.duplicates=first", [16]),
        ("same_sn_twice", "survey.duplicates=merge", [16]),
        ("non_ia", "survey.types=[29]", [16]),
        ("two_lists", "survey.path=d/S.LIST", [16]),
    ],
)
def test_options_that_cure(case, name, options, points):
    survey = case(name, options)
    assert not survey.journal.problems and [len(curve) for curve in survey.curves] == points
    assert "PHOTFLAG" not in said(survey) and "SNTYPE" not in said(survey)


@pytest.mark.parametrize(
    ("name", "points", "peaks"),
    [
        ("broker_columns", 16, {"p48g": 16.75, "p48r": 16.77}),
        ("flux_limit_row", 16, {"p48g": 16.75, "p48r": 16.77}),
        ("kcor_last_letter", 16, {"CAM1-B-b": 16.75, "CAM1-R-a": 16.77}),
        ("kcor_rest_filter_first", 16, {"MINE-g": 16.75, "MINE-r": 16.76}),
        ("point_id_column", 16, {"p48g": 16.75, "p48r": 16.77}),
        ("snana_spectra", 16, {"g_DES": 16.75, "r_DES": 16.77}),
        ("sncosmo_snana_zpt", 16, {"g_PS1": 16.75, "r_PS1": 16.77}),
        ("system_column", 24, {"B": 16.87, "J": 17.36}),
        ("ztf_dr2_real_columns", 16, {"p48g": 16.75, "p48r": 16.76}),
        ("ztf_forced_service", 16, {"p48g": 16.75, "p48r": 16.77}),
    ],
)
def test_ordinary_files_give_the_right_magnitudes_and_no_false_alarm(case, name, points, peaks):
    survey = case(name)
    (curve,) = survey.curves
    found = {band: 27.5 - 2.5 * np.log10(curve.flux[curve.band == band].max()) for band in peaks}
    assert len(curve) == points and found == pytest.approx(peaks, abs=0.007) and abs(curve.peak_mjd - 59000) < 1e-6
    assert "not understood" not in said(survey) and "SNTYPE" not in said(survey)


def test_a_name_in_a_config_file_is_not_taken_for_an_octal_number(tmp_path):
    options = ["--config-dir", "conf", "survey=mine", "plot=0", f"hydra.run.dir={tmp_path}"]
    assert "in survey.exclude (010005)" in side("inspect", *options, cwd=CASES / "yaml_octal_name").stdout


def test_a_negative_difference_is_a_negative_flux(case):
    assert (case("isdiffpos").points("flux") < 0).sum() == 2


def test_a_merged_supernova_counts_the_points_of_all_its_files(case):
    survey = case("merged_n_read")
    assert (survey.journal.read["2099aa"], len(survey.owner)) == (18, 16)


def test_a_kcor_file_whose_names_contradict_the_letters_is_refused(case, tmp_path):
    folder = shutil.copytree(CASES / "kcor_last_letter", tmp_path / "case")
    (folder / "a.dat").write_text((folder / "a.dat").read_text().replace("CAM1-B/a", "OTHER-V/a"))
    assert "no filter (OTHER-V/a), and gives its letter to another (CAM1-R-a)" in said(
        case("kcor_last_letter", folder=folder)
    )


@pytest.mark.parametrize(("date", "dropped"), [("59005.15", 1), ("59005.2", 1), ("59005", 1), ("59005.180", 0)])
def test_an_ignored_date_is_as_exact_as_it_is_written(case, tmp_path, date, dropped):
    folder = shutil.copytree(CASES / "ignore_photflag", tmp_path / "case")
    (folder / "d" / "d.IGNORE").write_text(f"IGNORE: 2099aa {date} g\n")
    survey = case("ignore_photflag", folder=folder)
    assert len(survey.owner) == 16 - dropped and ("no observation matches" in said(survey)) != dropped


def test_a_redshift_that_says_it_is_heliocentric_is_taken_to_the_cmb_frame(case, tmp_path):
    """The SN lies at the apex of the Sun's motion."""
    text = (CASES / "zhel_error_dropped" / "a.dat").read_text()
    header = "RA: 167.942\nDEC: -6.944\nREDSHIFT_FINAL: 0.030 +- 0.005 (SPEC-Z, HELIO)"
    (tmp_path / "a.dat").write_text(text.replace("REDSHIFT_HELIO: 0.030 +- 0.005", header))
    survey = case("zhel_error_dropped", folder=tmp_path)
    (curve,) = survey.curves
    assert (curve.z, curve.z_c, curve.z_err) == pytest.approx((0.03, 0.031272, 0.005), abs=1e-6) and not said(survey)


def test_an_error_floor_for_each_filter(case):
    survey = case("ztf_dr2_real_columns", "survey.error_floor={p48g:0.025,p48r:0.035}")
    (curve,) = survey.curves
    least = [(curve.flux_err / curve.flux)[curve.band == band].min() / 0.921 for band in ("p48g", "p48r")]
    assert least == pytest.approx([0.025, 0.035], rel=1e-3) and "error floors" not in said(survey)


def test_an_error_that_holds_the_velocity_does_not_get_it_twice(case):
    assert case("override_zhd_err").sigma_mu == pytest.approx([0.060], abs=5e-4)


def test_several_lists(case, tmp_path):
    with pytest.raises(SideError, match="several lists: S.LIST, S_old.LIST, names.list"):
        case("two_lists")
    survey = Files(path=shutil.copytree(CASES / "two_lists" / "d", tmp_path / "S")).load(M20_RANGE)
    assert survey.snids == ["2099aa"] and "S.LIST is followed" in said(survey)


@pytest.mark.parametrize("name", ["zp_fluxcal", "ztf_dr2", "sncosmo_ascii"])
def test_fluxes_come_out_on_one_zero_point(case, name):
    assert all(curve.flux.max() == pytest.approx(PEAK_FLUX, rel=1e-3) for curve in case(name).curves)


def test_a_filter_files_offsets_are_added_and_its_unknown_keys_named(case, tmp_path):
    plain, shifted = (case(name).bands["g_PS1"].reference for name in ("magsys_case", "filter_offsets"))
    assert 2.5 * np.log10(shifted / plain) == pytest.approx(-0.211)
    folder = shutil.copytree(CASES / "filter_offsets", tmp_path / "case")
    (folder / "f.yaml").write_text((folder / "f.yaml").read_text().replace("magcal", "lam_shift"))
    assert "lam_shift is not understood" in said(case("filter_offsets", folder=folder))


def test_full_band_names(case):
    assert set(case("full_band_names").bands) == {"g_LSST", "r_LSST", "B_CSP", "g_CSP"}
    names = {"ps1::r": "r_PS1", "desi": "i_DES", "ztfg": "p48g", "CSP-n/x": "V_CSP", "cspb": "B_CSP", "SDSS-g": None}
    assert {label: by_full_name(label) for label in names} == names


def ab_of_vega(name):
    """Vega's AB magnitude in one of our bands, by sncosmo."""
    band, (wavelength, flux) = BandLibrary().band(name), assets.arrays("standards")["vega"].astype(float)
    return sncosmo.Spectrum(wavelength, flux).bandmag(
        sncosmo.Bandpass(band.wavelength, band.transmission, trim_level=1e-4), "ab"
    )


def test_janskys_are_converted_to_a_vega_band(case):
    (curve,) = case("jansky_vega").curves
    ab = 23.9 - 2.5 * np.log10(474.13273938263205)
    zero = BandLibrary()._zero_points["J"][1]
    assert 27.5 - 2.5 * np.log10(curve.flux[0]) == pytest.approx(ab - ab_of_vega("J") + zero, abs=0.002)


def table(tmp_path, text, **options):
    (path := tmp_path / "sn.txt").write_text(f"@z 0.03\n@z_c 0.03\n@mwebv 0.03\n@t0 59000\n{text}")
    return Files(path=path, **{"peaks": "given", "error_floor": 0, "min_points": 1} | options).load(M20_RANGE)


def test_each_row_is_converted_from_its_own_system(tmp_path):
    rows = "time band flux fluxerr zp zpsys\n59000 g_PS1 100 1 25 ab\n59001 g_PS1 100 1 25 Vega\n"
    first, second = table(tmp_path, rows).curves[0].flux
    assert first == pytest.approx(1000) and -2.5 * np.log10(second / first) == pytest.approx(
        ab_of_vega("g_PS1"), abs=0.002
    )
    with pytest.raises(SideError, match="sn.txt: the magnitude system 'st' is not understood"):
        table(tmp_path, rows.replace("Vega", "ST"))


@pytest.mark.parametrize(
    "text",
    [
        "mjd,band,mag,magerr,upper_limit\n59000,B,17.5,0.1,False\n59001,B,20,,True\n",
        "mjd,band,mag,magerr\n59000,B,17.5,0.1\n59001,B,>20,\n",
        "mjd,band,mag,magerr,limmag\n59000,B,17.5,0.1,20\n59001,B,,,20\n",
    ],
)
def test_upper_limits_are_left_out_and_counted(tmp_path, text):
    survey = table(tmp_path, text)
    assert survey.points("flux") == pytest.approx([1e4]) and survey.journal.points_left_out["upper limits"] == 1


def test_a_bad_row_matters_only_if_it_would_be_used(tmp_path):
    text = "mjd,band,fluxcal,fluxcalerr\n59000,B,100,1\n59030,V,nan,1\n"
    assert all(len(table(tmp_path, text, **cut).owner) == 1 for cut in ({"phase": (-5, 5)}, {"exclude_bands": ["V"]}))
    with pytest.raises(SideError, match="line 7: fluxcal must be a finite number"):
        table(tmp_path, text)


def test_a_key_or_column_that_may_change_the_meaning_is_named(tmp_path):
    survey = table(
        tmp_path, "@flux_unit mJy\nmjd band fluxcal fluxcalerr err_scale flux_offset seeing\n59000 B 100 1 1.5 0 2\n"
    )
    assert "flux_unit, err_scale is not understood" in said(survey)


def test_atlas_forced_photometry(case, tmp_path):
    (meta := tmp_path / "meta.csv").write_text("snid,z,z_c,mwebv,t0\na,0.03,0.03,0.03,59000\n")
    text = (CASES / "atlas" / "a.txt").read_text().replace("638 10 c 0", "638 10 c 3")
    (tmp_path / "a.txt").write_text(text)
    survey = case("atlas", f"survey.overrides={meta}", folder=tmp_path)
    assert set(survey.bands) == {"c_ATLAS", "o_ATLAS"} and survey.journal.points_left_out["flagged"] == 1
    assert 27.5 - 2.5 * np.log10(survey.curves[0].flux[0]) == pytest.approx(17.429, abs=0.002)
    assert [survey.bands[name].centre for name in ("c_ATLAS", "o_ATLAS")] == pytest.approx([5400, 6850], abs=100)


def test_problems_are_grouped_by_cause():
    many = [f"SN{n} (d/{n}.dat) has no MWEBV. Give it." for n in range(700)]
    many += [f"d/{n}.dat, line {n}: fluxcal_err must be above 0, not -{n}. Mend it." for n in range(60)]
    first, second = by_cause(many)
    assert "699 more: SN1, SN2" in first and "59 more: 1.dat" in second


@pytest.mark.parametrize("name, file", [("ztf_dr2", "d/ZTF99aaaaaaa_lc.csv"), ("sncosmo_ascii", "a.dat")])
@pytest.mark.parametrize("line, encoding", [("{}\r\n", "utf-8-sig"), ("{}\n", "utf-16"), ('"{}"\n', "utf-8")])
def test_saved_again_by_windows_or_a_spreadsheet(case, tmp_path, name, file, line, encoding):
    shutil.copytree(CASES / name, tmp_path / name)
    text = "".join(map(line.format, (CASES / name / file).read_text().splitlines()))
    (tmp_path / name / file).write_bytes(text.encode(encoding))
    assert case(name, folder=tmp_path / name).points("flux").tolist() == case(name).points("flux").tolist()
