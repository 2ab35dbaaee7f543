"""What brokers and marshals give out, as CSV, JSON and Parquet. The folders in cases/ hold invented files."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import M20_RANGE, config_of

from side.checks.trained_range import untrained_warnings
from side.runs.building import build
from side.survey import Files

CASES = Path(__file__).with_name("cases")
COPY = "a second copy of one exposure"


@pytest.fixture
def case(monkeypatch, tmp_path):
    """Reads a copy of a case, in which each of `files` is first written."""

    def read(name, *more, **files):
        monkeypatch.chdir(folder := shutil.copytree(CASES / name, tmp_path / name, dirs_exist_ok=True))
        for stem, text in files.items():
            (folder / f"{stem}.csv").write_text(text)
        config = config_of(*shlex.split((folder / "cmd.txt").read_text())[3:], *more, name="inspect")
        model = build(config, "simulator").model
        survey = build(config, "survey").examine(model.wavelength_range)[1]
        survey.journal.warnings += untrained_warnings(survey, model)
        return survey

    return read


def said(survey):
    return "\n".join([*survey.journal.problems, *survey.journal.warnings, *survey.journal.cuts()])


@pytest.mark.parametrize(
    ("name", "options", "points", "words"),
    [
        ("alerce_download_folder", "", 18, "2 points left out: upper limits"),
        ("alerce_forced_quality", "", 15, "3 points left out: failing the survey's usual quality cuts"),
        ("alerce_lsst", "", 20, ""),
        ("lasair_web_csv", "", 18, ""),
        ("mixed_columns", "", 32, ""),
        ("mixed_columns", "survey.path=marshal.csv", 32, ""),
        ("model_file_trained_range", "", 18, "trained on rest wavelengths of 3500 to 18500 Å"),
        ("osc_column_names", "", 18, ""),
        ("phase_beyond_knots", "", 20, "phases of -10 to 40 d, and 2 points lie beyond"),
        ("procstatus_float", "", 32, ""),
        ("quoted_line_break", "", 6, ""),
        ("same_exposure_twice", "", 18, f"18 points left out: {COPY}"),
        ("skyportal_blank_flux", "", 18, "1 points left out: upper limits"),
        ("two_ids_no_peak", "", 18, "ZTF99aaaaaab is the same SN as ZTF99aaaaaaa"),
        ("two_ids_no_peak", "survey.duplicates=merge", 18, f"18 points left out: {COPY}"),
    ],
)
def test_each_measurement_is_read_once(case, name, options, points, words):
    survey = case(name, *options.split())
    assert not survey.journal.problems and len(survey.owner) == points and words in said(survey)


@pytest.mark.parametrize(
    ("name", "options", "band", "magnitude"),
    [
        ("alerce_lsst", "", "g_LSST", 31.4 - 2.5 * np.log10(386462.6)),
        ("lasair_web_csv", "", "p48g", 23.9 - 2.5 * np.log10(199.4)),
        ("mixed_columns", "", "p48r", 18.593),
        ("mixed_columns", "survey.path=marshal.csv", "p48g", 18.593),
        ("mixed_columns", "survey.path=marshal.csv", "p48r", 18.593),
        ("ztf_capital_r", "", "p48r", 18.201),
    ],
)
def test_the_first_point_has_its_magnitude(case, name, options, band, magnitude):
    (curve,) = case(name, *options.split()).curves
    assert 27.5 - 2.5 * np.log10(curve.flux[curve.band == band][0]) == pytest.approx(magnitude, abs=1e-3)


def test_lasairs_status_gives_the_sign_and_the_limits_of_its_magnitudes(case):
    table = pd.read_csv(CASES / "lasair_web_csv" / "ZTF99aaaaaaa.csv").drop(columns=["forced_ujy", "forced_ujy_error"])
    table.loc[0, "unforced_mag_status"] = "negative"
    survey = case("lasair_web_csv", ZTF99aaaaaaa=table.to_csv(index=False))
    assert (survey.points("flux") < 0).tolist() == [True] + [False] * 17 and "1 points left out: upper" in said(survey)


def test_exposures_with_their_own_names_or_a_rounded_date_are_kept(case):
    table = pd.read_csv(CASES / "same_exposure_twice" / "lc.csv", dtype=str)
    named = case("same_exposure_twice", lc=table.assign(pid=range(1, 37)).to_csv(index=False))
    assert len(named.owner) == 36 and "repeat" not in said(named)
    rounded = case("same_exposure_twice", lc=table.assign(mjd=table.mjd.str[:8]).to_csv(index=False))
    assert len(rounded.owner) == 36 and "rows that repeat a time and a band (18)" in said(rounded)


def test_a_named_band_map_takes_no_letter_for_a_standard_filter(case):
    text = (CASES / "ztf_capital_r" / "ZTF99aaaaaaa.csv").read_text().replace(",R", ",V")
    assert "survey.band_map=ztf has no band V" in said(case("ztf_capital_r", ZTF99aaaaaaa=text))


def test_a_slow_decliner_keeps_its_peak(case):
    assert case("slow_decliner_peak").each("peak_mjd").tolist() == [60000.3]


@pytest.mark.parametrize(
    ("name", "override", "z", "photometric"),
    [
        ("host_zspec_ignored", "", 0.3123, False),
        ("host_zspec_ignored", "snid,photo_z,photo_z_err\n7001,0.3125,0.02", 0.3123, False),
        ("photoz_override_becomes_spectrum", "", 0.34, True),
        (
            "photoz_override_becomes_spectrum",
            "snid,photo_z_q16,photo_z_q50,photo_z_q84\n7001,0.33,0.35,0.37",
            0.35,
            True,
        ),
        ("photoz_override_becomes_spectrum", "snid,z,photo_z,photo_z_err\n7001,0.3,0.34,0.02", 0.34, True),
        ("photoz_override_becomes_spectrum", "snid,z_spec,photo_z,photo_z_err\n7001,0.32,0.34,0.02", 0.32, False),
    ],
)
def test_an_override_replaces_the_redshift_of_its_own_kind(case, name, override, z, photometric):
    (curve,) = case(name, *["survey.overrides=new.csv"] * bool(override), new=override).curves
    assert curve.z == pytest.approx(z) and curve.photometric == photometric


def test_a_host_whose_redshift_says_nothing_is_no_host(case):
    new = "snid,photo_z,photo_z_err\n7001,0.34,50"
    survey = case("photoz_override_becomes_spectrum", "survey.overrides=new.csv", new=new)
    assert survey.curves[0].photometric and survey.curves[0].photo_z is None and "no useful host" in said(survey)


@pytest.mark.parametrize("label", ["host_redshift", "simbad_z", "photoz_median", "host_flux_subtracted"])
def test_a_column_that_may_matter_is_named_whatever_it_starts_with(case, label):
    text = (CASES / "host_zspec_ignored" / "lc.csv").read_text().replace("hostgal_zspec", label)
    assert f"{label} is not understood" in said(case("host_zspec_ignored", lc=text))


def test_g26_is_not_trusted_in_y(case):
    text = (CASES / "phase_beyond_knots" / "lc.csv").read_text().replace("V_CSP", "y_LSST")
    survey = case("phase_beyond_knots", "simulator.model=G26", lc=text, meta="snid,z,z_c,mwebv\n2099aa,0.04,0.04,0.02")
    assert "2800 to 9500 Å, and these bands reach beyond them: y_LSST" in said(survey)


def _nested(table):
    return table.drop(columns="oid").to_dict("records")


LIMIT = {"mjd": 59970.3, "fid": 1, "diffmaglim": 20.4}
WRITERS = {
    **{f"{o}.json": lambda t, path, o=o: t.to_json(path, orient=o) for o in ("records", "columns", "split", "index")},
    "lines.jsonl": lambda t, path: t.to_json(path, orient="records", lines=True),
    "fink.json": lambda t, path: t.add_prefix("i:").to_json(path, orient="records"),
    "marshal.json": lambda t, path: path.write_text(json.dumps({"status": "success", "data": t.to_dict("records")})),
    "alerce.json.gz": lambda t, path: pd.Series(
        {"oid": t.oid[0], "detections": _nested(t), "non_detections": [LIMIT]}
    ).to_json(path),
    "lasair.json": lambda t, path: path.write_text(
        json.dumps([{"objectId": t.oid[0], "candidates": [*_nested(t), LIMIT]}])
    ),
    "flat.parquet": lambda t, path: t.to_parquet(path),
    "nested.parquet": lambda t, path: pd.DataFrame({"oid": [t.oid[0]], "lc": [_nested(t)]}).to_parquet(path),
}


def _read(path):
    return Files(path=path, overrides=str(CASES / "alerce_download_folder" / "meta.csv"), error_floor=0.02).examine(
        M20_RANGE
    )[1]


@pytest.mark.parametrize("name", WRITERS)
def test_json_and_parquet_give_what_the_table_gives(tmp_path, name):
    source = CASES / "alerce_download_folder" / "sn" / "detections.csv"
    WRITERS[name](pd.read_csv(source), tmp_path / name)
    found, expected = _read(tmp_path), _read(source)
    assert found.snids == ["ZTF99aaaaaaa"] and not found.journal.problems + found.journal.warnings
    for column in ("mjd", "flux", "flux_err"):
        assert found.points(column) == pytest.approx(expected.points(column), rel=1e-9)
    assert found.points("band").tolist() == expected.points("band").tolist()


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.json", '[{"mjd": 1', "a.json is not valid JSON"),
        ("a.json", '{"hello": 1}', "no records with both a date and a band"),
        ("a.json", '{"mjd": [1, 2], "band": ["g"]}', "band has 1 values for 2 dates"),
        ("a.json", '[{"mjd": 1, "band": "g", "mag": 18, "magerr": 0.1}, {"mjd": 2, "mag": 18}]', "row 2: the band is"),
        ("a.parquet", "no such thing", "a.parquet is not valid Parquet"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    assert words in said(_read(tmp_path / name))
