from dataclasses import replace

import numpy as np
import pytest
from helpers import M20_RANGE, mock_model

from side import assets
from side.errors import SideError
from side.survey import Files, Survey
from side.survey.bands import BandLibrary
from side.survey.readers.snana_text import write_snana


@pytest.fixture(scope="module")
def mock():
    return mock_model(4)[0].survey


@pytest.fixture
def load(mock, tmp_path):
    """Write the mock with changes to its first SN, and read it with options."""

    def load(changes=None, wavelengths=M20_RANGE, **options):
        (folder := tmp_path / "sne").mkdir(exist_ok=True)
        for curve in (replace(mock.curves[0], **changes or {}), *mock.curves[1:]):
            write_snana(folder / f"{curve.snid}.dat", curve)
        return Files(path=folder, **options).load(wavelengths)

    return load


def test_everything_left_out_is_counted(mock, load):
    survey = load(wavelengths=(3000, 12000), exclude=["mock2"], exclude_bands=["i_CSP"], phase=(0, 20))
    rest = [curve for curve in mock.curves if curve.snid != "mock2"]
    band, phase = np.concatenate([c.band for c in rest]), np.concatenate([c.phase for c in rest])
    optical = np.isin(band, ["B_CSP", "V_CSP"])
    assert survey.journal.left_out == {"in survey.exclude": ["mock2"]}
    assert survey.journal.points_left_out == {
        "band i_CSP is excluded": sum(band == "i_CSP"),
        "band H_RC is beyond the model's wavelengths": sum(band == "H_RC"),
        "phase outside 0 to 20 d": sum(optical & ((phase < 0) | (phase > 20))),
    }
    assert len(survey.owner) + survey.journal.points_left_out.total() == len(band)


def test_cuts_of_whole_supernovae(mock, load):
    z, sizes = mock.each("z"), np.array([len(curve) for curve in mock.curves])
    assert load(redshift=(0, np.median(z))).snids == [
        s for s, keep in zip(mock.snids, z < np.median(z), strict=True) if keep
    ]
    assert len(load(min_points=int(sizes.max()))) == sum(sizes == sizes.max())
    assert load(include=["mock3"]).snids == ["mock3"]
    assert load({"host_logmass": None}, need_masses=True).journal.left_out == {"no host mass": ["mock1"]}
    with pytest.raises(SideError, match="No SNe are left.*outside survey.redshift"):
        load(redshift=(1, 2))


def test_all_problems_come_in_one_go(mock, load):
    with pytest.raises(SideError) as error:
        load(
            {"mwebv": None, "band": np.where(mock.curves[0].band == "B_CSP", "B_CPS", mock.curves[0].band)},
            exclude=["mokc2"],
        )
    _, name, band, mwebv = str(error.value).splitlines()
    assert "no SN mokc2. Did you mean mock2" in name and "Unknown band 'B_CPS'" in band and "Did you mean B_CSP" in band
    assert "mock1" in mwebv and "no MWEBV" in mwebv and "override table" in mwebv


def test_the_override_table_fills_in_and_replaces(mock, load, tmp_path):
    (table := tmp_path / "meta.csv").write_text("SNID;MWEBV;z_c;logmass\nmock1;0,2;;9,5\nmock2;;0,05;\nghost;0,1;;\n")
    survey = load({"mwebv": None}, overrides=str(table))
    first, second = survey.curves[:2]
    assert (first.mwebv, first.z_c, first.host_logmass) == (0.2, mock.curves[0].z_c, 9.5)
    assert (second.mwebv, second.z_c) == (mock.curves[1].mwebv, 0.05) and "ghost" in survey.journal.warnings[0]


@pytest.mark.parametrize("error", [None, 25, -200])
def test_a_missing_or_poor_peak_is_estimated(mock, load, error):
    true = mock.curves[0].peak_mjd
    survey = load({"peak_mjd": error and true + error, "errors_final": False})
    assert abs(survey.curves[0].peak_mjd - true) < 3
    (warning,) = survey.journal.warnings
    assert "mock1" in warning and "Estimated" in warning


def test_a_fair_peak_is_kept_and_errors_get_their_floor(mock, load):
    first = mock.curves[0]
    curve = load({"peak_mjd": first.peak_mjd + 4, "errors_final": False, "flux_err": first.flux_err * 1e-6}).curves[0]
    assert curve.peak_mjd == first.peak_mjd + 4
    np.testing.assert_allclose(2.5 / np.log(10) * curve.flux_err / np.abs(curve.flux), 0.01)


def test_band_maps(mock, load):
    letters = np.array([{"B_CSP": "B", "V_CSP": "n", "i_CSP": "i", "H_RC": "H"}[band] for band in mock.curves[0].band])
    own = {"B": "B_CSP", "n": "V_CSP", "i": "i_CSP", "H": "H_RC"}
    for changes, options in (({"survey": "CSP"}, {}), ({}, {"band_map": "csp"}), ({}, {"band_map": own})):
        assert (load({"band": letters} | changes, **options).curves[0].band == mock.curves[0].band).all()


def test_one_supernova_in_two_folders_names_both_files(mock, tmp_path):
    for name in "ab":
        write_snana(tmp_path / name / "sn.dat", mock.curves[0])
    with pytest.raises(SideError, match="mock1 is in both .*a/sn.dat and .*b/sn.dat"):
        Files(path=tmp_path).load(M20_RANGE)


def test_own_filters_in_bayesns_format(tmp_path):
    np.savetxt(tmp_path / "box.dat", [[400, 1], [500, 1]])
    np.savetxt(tmp_path / "star.dat", assets.arrays("standards")["vega"].T * [1, 2])
    entry = "{path: box.dat, lam_unit: nm, magsys: %s, magzero: %s}"
    filters = {"ab": entry % ("ab", 0), "vega": entry % ("vega", 0), "star": entry % ("star", "1e-1")}
    (tmp_path / "f.yaml").write_text(
        "standards: {star: {path: star.dat}}\nfilters:\n" + "".join(f"  {k}: {v}\n" for k, v in filters.items())
    )
    library = BandLibrary(filters=str(tmp_path / "f.yaml"))
    band = library.band("ab")
    assert band.at(np.array([3999, 4500, 5001])).tolist() == [0, 1, 0]
    assert band.reference == pytest.approx(3.63078e-20 * 2.99792458e18 * np.log(5 / 4) * 1e-11, rel=1e-5)
    assert library.band("star").reference / library.band("vega").reference == pytest.approx(2 * 10**0.04, rel=1e-5)


def test_a_stored_survey_opens_whole(mock, tmp_path):
    mock.save(tmp_path / "survey")
    opened = Survey.open(tmp_path / "survey")
    assert opened.snids == mock.snids and opened.truth["tau"] == 0.329 and opened.journal == mock.journal
    assert all((opened.points(name) == mock.points(name)).all() for name in ("phase", "band", "flux", "flux_err"))
    assert opened.bands["H_RC"].reference == mock.bands["H_RC"].reference
