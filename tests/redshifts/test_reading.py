"""Which redshifts are photometric, in each format."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import M20_RANGE

from side import SideError
from side.survey import Files, Survey
from side.survey.hosts import host_moments

DATES = np.arange(59990.0, 60060, 10)
ROWS = "".join(f"OBS: {mjd} {band} 100 5\n" for mjd in DATES for band in ("g_PS1", "i_PS1"))
PHOTOMETRIC = "is photometric, and is taken as exact"


def text(folder, header, **options):
    body = f"SNID: a\nMWEBV: 0.02\nPEAKMJD: 60000\n{header}\nVARLIST: MJD FLT FLUXCAL FLUXCALERR\n{ROWS}END:\n"
    (folder / "a.dat").write_text(body)
    return Files(path=folder / "a.dat", peaks="given", **options).load(M20_RANGE)


WITHOUT_SPECTRUM = {
    "REDSHIFT_HELIO: 0.39 +- 0.04": (0.39, 0.04),
    "REDSHIFT_HELIO: 0.39 +- 0.01\nHOSTGAL_PHOTOZ: 0.39 +- 0.01\nHOSTGAL_SPECZ: -9 +- -9": (0.39, 0.01),
    "REDSHIFT_HELIO: 0.39\nHOSTGAL_PHOTOZ: 0.42\nHOSTGAL_PHOTOZ_ERR: 0.03\nMASK_REDSHIFT_SOURCE: 4": (0.42, 0.03),
    "REDSHIFT_HELIO: 0.39 +- 0.0169\nREDSHIFT_SPEC: -9 +- 9\nHOST_GALAXY_PHOTO-Z: 0.3900 +- 0.0169": (0.39, 0.0169),
    "REDSHIFT_FINAL: 0.39 +- 0.005 (PHOTO-Z, HELIO)\nPHOTO_Z: 0.39 +- 0.021 (W/ POSTERIOR)": (0.39, 0.021),
    "REDSHIFT_HELIO: -9\nHOSTGAL_PHOTOZ: 0.39 +- 0.02": (0.39, 0.02),
    "HOSTGAL_ZPHOT_Q000: 0.29\nHOSTGAL_ZPHOT_Q050: 0.39\nHOSTGAL_ZPHOT_Q100: 0.49": (0.39, 0.0683),
    "HOSTGALz_QUANTILE_PERCENT: 0 50 100\nHOSTGALz_QUANTILE_ZPHOT: 0.29 0.39 0.49": (0.39, 0.0683),
}
WITH_SPECTRUM = [
    "REDSHIFT_HELIO: 0.39 +- 0.005",
    "REDSHIFT_HELIO: 0.39 +- 0.001\nHOSTGAL_PHOTOZ: 0.39 +- 0.03",
    "REDSHIFT_HELIO: 0.39 +- 0.03\nHOSTGAL_PHOTOZ: 0.42 +- 0.03\nMASK_REDSHIFT_SOURCE: 6",
    "REDSHIFT_FINAL: 0.39 +- 0.005 (HOST-Z, HELIO)\nPHOTO_Z: 0.39 +- 0.008",
    "REDSHIFT_HELIO: 0.42 +- 0.03\nHOSTGAL_PHOTOZ: 0.42 +- 0.03\nHOSTGAL_SPECZ: 0.39 +- 0.001",
]


@pytest.mark.parametrize("header", WITHOUT_SPECTRUM)
def test_a_photometric_redshift_is_inferred_or_else_warned_of(tmp_path, header):
    exact, survey = text(tmp_path, header), text(tmp_path, header, photo_z=True)
    assert exact.curves[0].z == pytest.approx(0.39) and any(PHOTOMETRIC in w for w in exact.journal.warnings)
    (curve,) = survey.curves
    assert curve.photometric and host_moments(curve) == pytest.approx(WITHOUT_SPECTRUM[header], abs=1e-4)
    assert not any(PHOTOMETRIC in w or "not understood" in w for w in survey.journal.warnings)
    assert set(exact.bands) == {"i_PS1"} and set(survey.bands) == {"g_PS1", "i_PS1"}  # g is beyond the model here

    survey.save(tmp_path / "survey.safetensors")
    assert host_moments(Survey.open(tmp_path / "survey.safetensors").curves[0]) == host_moments(curve)


@pytest.mark.parametrize("header", WITH_SPECTRUM)
def test_a_spectroscopic_redshift_is_kept_unless_it_is_hidden(tmp_path, header):
    survey = text(tmp_path, header, photo_z=True)
    assert survey.curves[0].z == pytest.approx(0.39) and not survey.photometric.any()
    assert not any(PHOTOMETRIC in warning for warning in text(tmp_path, header).journal.warnings)
    (hidden,) = text(tmp_path, header, photo_z="all").curves
    if "PHOTO" in header:
        assert hidden.photometric and hidden.z == hidden.photo_z and hidden.z_spec == pytest.approx(0.39)


def test_with_no_redshift_at_all_only_the_effect_reads_it(tmp_path):
    with pytest.raises(SideError, match="has no z"):
        text(tmp_path, "")
    survey = text(tmp_path, "", photo_z=True)
    assert survey.photometric.all() and host_moments(survey.curves[0]) is None
    assert survey.curves[0].mjd.max() == 60040  # day 40 at the lowest redshift
    assert any("no spectrum and no useful host" in warning for warning in survey.journal.warnings)


def test_tables_and_overrides_give_the_hosts(tmp_path):
    rows = [f"{name},{mjd},i_PS1,100,5,60000,0.02,0.3,0.02" for name in "abc" for mjd in DATES]
    (tmp_path / "sne.csv").write_text(
        "\n".join(["snid,mjd,band,fluxcal,fluxcalerr,peak,mwebv,photo_z,photo_z_err", *rows])
    )
    (tmp_path / "more.csv").write_text("snid,z_spec,photo_z_q16,Photo-Z Q50,photo_z_q84\na,0.31,,,\nb,,0.2,0.25,0.4\n")
    options = {"overrides": str(tmp_path / "more.csv"), "photo_z": True, "peaks": "given"}
    survey = Files(path=tmp_path / "sne.csv", **options).load(M20_RANGE)
    assert survey.photometric.tolist() == [False, True, True] and survey.each("z") == pytest.approx([0.31, 0.25, 0.3])
    assert not any("not used" in warning for warning in survey.journal.warnings)

    (tmp_path / "more.csv").write_text("snid,photo_z_q16,photo_z_q50,photo_z_q84\nb,0.3,0.25,0.4\n")
    with pytest.raises(SideError, match="more.csv, line 2: the host's redshift quantiles"):
        Files(path=tmp_path / "sne.csv", **options).load(M20_RANGE)


def test_fits_files_give_normals_and_both_kinds_of_quantiles(tmp_path):
    size, unused = len(DATES), [-9.0] * 4
    head = {
        "SNID": ["spectrum", "normal", "columns", "vector"],
        "PTROBS_MIN": [1] * 4,
        "PTROBS_MAX": [size] * 4,
        "MWEBV": [0.02] * 4,
        "PEAKMJD": [60000.0] * 4,
        "REDSHIFT_HELIO": [0.1, 0.2, 0.3, 0.4],
        "MASK_REDSHIFT_SOURCE": [1, 4, 4, 4],
        "HOSTGAL_PHOTOZ": [0.12, 0.2, -9, -9],
        "HOSTGAL_PHOTOZ_ERR": [0.03, 0.03, -9, -9],
        **{f"HOSTGAL_ZPHOT_Q{q:03d}": [-9, -9, 0.2 + q / 500, -9] for q in (0, 50, 100)},
        "HOSTGALz_NBIN_QUANTILE_ZPHOT": [0, 0, 0, 3],
        "HOSTGALz_QUANTILE_PERCENT": [unused] * 3 + [[0, 50, 100, 0]],
        "HOSTGALz_QUANTILE_ZPHOT": [unused] * 3 + [[0.3, 0.4, 0.6, 0]],
    }
    phot = {"MJD": DATES, "BAND": ["i_PS1"] * size, "FLUXCAL": [100.0] * size, "FLUXCALERR": [5.0] * size}
    for name, table in (("HEAD", head), ("PHOT", phot)):
        fits.table_to_hdu(Table(table)).writeto(tmp_path / f"X_{name}.FITS")
    curves = {c.snid: c for c in Files(path=tmp_path, peaks="given", photo_z=True).load(M20_RANGE).curves}
    assert [curves[name].photometric for name in head["SNID"]] == [False, True, True, True]
    assert host_moments(curves["normal"]) == (0.2, 0.03) and curves["columns"].photo_z_quantiles[1] == pytest.approx(
        [50, 0.3]
    )
    assert curves["vector"].photo_z_quantiles == [[0, 0.3], [50, 0.4], [100, 0.6]]
