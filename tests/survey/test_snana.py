import gzip

import numpy as np
import pytest

from side.survey.journal import Journal
from side.survey.readers.discover import read_path

FILE = """SURVEY: CSP
SNID: 040111 # a comment
REDSHIFT_HELIO: 0.031 +- 0.0001 (HEL)
REDSHIFT_CMB: 0.03 +- 0.0002 (CMB)
MWEBV: .047 MW E(B-V)
PEAKMJD: 53265.5
HOSTGAL_LOGMASS: 10.77 +- 0.02
NVAR: 3
VARLIST: MJD FLT FIELD FLUXCAL FLUXCALERR MAG
OBS: 53270.0 j NULL -9 60.5 99
# OBS: 53261.0 B NULL 1 1 0
OBS: 53260.0 J NULL 4341.1 58.0 0 extra
"""


def read(path):
    journal = Journal()
    return read_path(path, journal), journal


def read_text(tmp_path, text):
    (tmp_path / "sn.dat").write_text(text)
    return read(tmp_path / "sn.dat")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("VARLIST:", "VARLIST"),
        ("VARLIST:", "VARNAMES:"),
        (" FLT ", " BAND "),
        (" FLT ", " filter "),
        ("REDSHIFT_CMB", "REDSHIFT_FINAL"),
        ("PEAKMJD", "SEARCH_PEAKMJD"),
        ("PEAKMJD: 53265.5", "PEAKMJD: -9\nSEARCH_PEAKMJD: 53265.5"),
        ("HOSTGAL_LOGMASS", "HOST_LOGMASS"),
        (" +- 0.0002 (CMB)", "\nREDSHIFT_CMB_ERR: 0.0002"),
        ("\nPEAKMJD", "  PEAKMJD"),
        ("NVAR: 3", "ZEROPT: 31"),
    ],
)
def test_dialects(tmp_path, old, new):
    (curve,), journal = read_text(tmp_path, FILE.replace(old, new))
    assert (curve.snid, curve.z, curve.z_c, curve.z_err) == ("040111", 0.031, 0.03, 0.0002)
    assert (curve.mwebv, curve.peak_mjd, curve.host_logmass) == (0.047, 53265.5, 10.77)
    assert (curve.band.tolist(), curve.flux.tolist(), curve.flux_err.tolist()) == (["j", "J"], [-9, 4341.1], [60.5, 58])
    assert not journal.problems and not journal.warnings


def test_vpec_is_taken_out_of_the_redshift(tmp_path):
    (curve,), _ = read_text(tmp_path, FILE + "VPEC: 299.792458 +- 250")
    assert curve.z_c == pytest.approx(1.03 / 1.001 - 1)


@pytest.mark.parametrize("mass", ["-9", "-99", "-1", "0"])
def test_unknown_masses(tmp_path, mass):
    assert read_text(tmp_path, FILE.replace("10.77", mass))[0][0].host_logmass is None


def test_of_two_peaks_the_one_inside_the_data_is_used(tmp_path):
    (curve,), journal = read_text(tmp_path, FILE.replace("PEAKMJD", "PEAKMJD: 53467.5\nSEARCH_PEAKMJD"))
    assert curve.peak_mjd == 53265.5 and "53467.5" in journal.warnings[0]


@pytest.mark.parametrize(
    "row",
    [
        "OBS: 1 B NULL 5 1",
        "OBS: 1 B x nan 1 0",
        "OBS: 1 B x 5 0 0",
        "OBS: 1 B x 5 -1 0",
        "OBS: 1 B x 5 nan 0",
        "OBS: 1 B x 5,5 1 0",
        "53260.5 B x 5 1 0",
    ],
)
def test_bad_rows_are_refused_by_file_and_line(tmp_path, row):
    curves, journal = read_text(tmp_path, FILE + row)
    assert not curves and "sn.dat, line 13" in journal.problems[0]


def test_a_list_is_followed_and_an_ignore_file_applied(tmp_path):
    (tmp_path / "a.dat.gz").write_bytes(gzip.compress(FILE.encode()))
    for name in ("stray", "skipped"):
        (tmp_path / f"{name}.dat").write_text(FILE.replace("040111", name))
    (tmp_path / "x.LIST").write_text("a.dat\n###skipped.dat\n\n")
    (tmp_path / "x.IGNORE").write_text("IGNORE: 040111 53260.06 J\nIGNORE: 040111 53270 J\nIGNORE: other 1 B\n")
    for path in (tmp_path, tmp_path / "x.LIST"):
        (curve,), journal = read(path)
        assert np.array_equal(curve.mjd, [53270])
        assert journal.read["040111"] + len(curve) == 2  # the survey counts the points that remain
        assert journal.points_left_out == {"named in x.IGNORE": 1} and "line 2" in journal.warnings[0]


def test_stray_files_in_a_folder_are_named(tmp_path):
    (tmp_path / "a.dat").write_text(FILE)
    (tmp_path / "notes.txt").write_text("observed in May")
    curves, journal = read(tmp_path)
    assert len(curves) == 1 and "notes.txt" in journal.warnings[0] and not journal.problems
