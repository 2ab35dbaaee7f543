"""Public photometry, against the published counts and against sncosmo's readers."""

import gzip
import json

import numpy as np
import pytest
import sncosmo
from helpers import M20_RANGE, REFERENCE, config_of

from side.runs.building import read_model
from side.survey import Files
from side.survey.journal import Journal
from side.survey.readers.discover import read_path


def read(path):
    journal = Journal()
    curves = read_path(path, journal)
    assert not journal.problems
    return curves


@pytest.mark.parametrize(
    ("name", "supernovae", "points"), [("csp", 86, 8367), ("csp_mock", 134, 13267), ("foundation", 157, None)]
)
def test_published_surveys(data, name, supernovae, points):
    survey = read_model(config_of(f"survey={name}"))[0].survey
    assert len(survey) == supernovae
    if points is not None:
        assert len(survey.owner) == points
    assert not any("no light curve" in warning for warning in survey.journal.warnings)
    if name == "foundation":
        assert survey.curves[survey.snids.index("AT2016ajl")].peak_mjd == 57443.21
        assert survey.curves[survey.snids.index("2016W")].z_c == 0.02013  # the table's, with no VPEC on top
    if name == "csp":
        assert set(survey.snids) == set(json.loads((REFERENCE / "csp.json").read_text())["locals"]["A_V"])
        first = survey.curves[survey.snids.index("2004ef")]
        assert (first.peak_mjd, first.z, first.z_c, first.z_err) == (53264.16, 0.03098, 0.03006, 0.0001)


def test_rows_match_sncosmo(data, samples):
    curves = [
        curve
        for folder in (data / "csp_dr3", data / "csp_tm22", data / "foundation", samples / "snana_text")
        for curve in read(folder)
    ]
    assert len(curves) == 134 + 86 + 157 + 19
    compared = 0
    for curve in curves:
        with open(curve.origin) as file:
            assert len(curve) == sum(line.startswith("OBS:") for line in file)
        try:
            table = sncosmo.read_snana_ascii(curve.origin, default_tablename="OBS")[1]["OBS"]
        except Exception:  # it cannot read every dialect
            continue
        if len(curve) and len(table) == len(curve) and table["FLUXCAL"].dtype.kind in "fi":
            compared += 1
            assert np.array_equal(table["FLUXCAL"], curve.flux) and np.array_equal(table["MJD"], curve.mjd)
    assert compared > 380


def test_headers_of_the_sample_dialects(samples):
    curves = {curve.origin.rpartition("/")[2]: curve for curve in read(samples / "snana_text")}
    assert curves["PS1_PSc040111.txt"].snid == "040111" and curves["sn97ff.dat"].snid == "1997ff"
    assert len(curves["sn97ff.dat"]) == 14 and len(curves["des_real_01261086.dat"]) == 0
    assert curves["htHST_CANDELS1_trajan.dat"].peak_mjd == 55872.3 and curves["SN_2001C.dat"].mwebv is None
    assert all(curves[name].host_logmass is None for name in ("Found_2019np.txt", "2012E.dat", "SN2008ge.dat"))
    assert curves["ASASSN_2015so.txt"].flux[0] == 155167.22739 and curves["2012ht.txt"].band[0] == "E"
    assert curves["PS1_PSc040111.txt"].flux[0] == -9.87


def test_fits_matches_sncosmo(samples, tmp_path):
    for path in (samples / "snana_fits").glob("*.gz"):
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    tables = sncosmo.read_snana_fits(*map(str, sorted(tmp_path.iterdir())))
    curves = read(samples / "snana_fits")
    assert len(curves) == len(tables) == 526
    for curve, table in zip(curves, tables, strict=True):
        assert np.array_equal(curve.flux, table["FLUXCAL"]) and curve.z == float(table.meta["REDSHIFT_HELIO"])
    assert set(Files(path=samples / "snana_fits").load(M20_RANGE).bands) == {f"{band}_PS1" for band in "gri"}


def test_snoopy_is_the_same_photometry_as_dr3(data, samples, tmp_path):
    (table := tmp_path / "meta.csv").write_text("snid,mwebv,peak_mjd\nSN2004ef,0.047,265.65\n")
    snoopy = Files(path=samples / "snoopy", include=["SN2004ef"], overrides=str(table), band_map="csp").load(M20_RANGE)
    snana = Files(path=data / "csp_dr3" / "CSPDR3_2004ef.DAT").load(M20_RANGE)
    assert snoopy.points("band").tolist() == snana.points("band").tolist()
    np.testing.assert_allclose(snoopy.points("mjd") + 53000, snana.points("mjd"), atol=0.006)
    np.testing.assert_allclose(snoopy.points("flux"), snana.points("flux"), rtol=1e-4)


def test_a_simulation_read_on_another_calibration_is_named(data):
    def warnings(kcor):
        source = Files(
            path=str(data / "snana_mock" / "ps1"), kcor=str(data / "pantheon_plus" / "kcor" / kcor), redshift=[0, 0.1]
        )
        return " ".join(source.load(M20_RANGE).journal.warnings)

    assert "simulated with kcor_PS1_v6_1.fits" in warnings("kcor_Foundation_v6_1.fits")
    assert "simulated with" not in warnings("kcor_PS1_v6_1.fits")
