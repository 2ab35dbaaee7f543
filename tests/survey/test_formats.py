"""Seeded properties of every format: round trips, files as people save them, and damage."""

import gzip
from contextlib import suppress

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import QTable, Table
from helpers import M20_RANGE

from side import survey as sources
from side.errors import SideError
from side.files import read_csv, write_csv
from side.survey import Files, LightCurve
from side.survey.journal import Journal
from side.survey.readers import text
from side.survey.readers.discover import read_path
from side.survey.readers.snana_text import write_snana


def random_curve(seed):
    random = np.random.default_rng(seed)
    size, z = random.integers(3, 25), round(random.uniform(0.01, 0.08), 5)
    band = np.sort(random.choice(["B_CSP", "V_CSP", "r_PS1"], size))
    points = 55000 + random.uniform(-9, 39, size), band, random.uniform(50, 5e4, size), random.uniform(1, 40, size)
    return LightCurve(f"0{random.integers(10**5)}", *points, z, z - 0.001, 0.0, 0.05, 55000.0)


def as_table(curve, magnitudes=False):
    table = Table({"SNID": [curve.snid] * len(curve), "MJD": curve.mjd, "band": curve.band})
    if magnitudes:
        table["mag"], table["mag_err"] = (
            27.5 - 2.5 * np.log10(curve.flux),
            2.5 / np.log(10) * curve.flux_err / curve.flux,
        )
    else:
        table["flux"], table["fluxerr"], table["zp"] = curve.flux / 10, curve.flux_err / 10, 25.0
    table["z"], table["z_c"], table["mwebv"], table["peak_mjd"] = curve.z, curve.z_c, curve.mwebv, curve.peak_mjd
    return table


def write_fits(path, curve):
    head = {"SNID": [curve.snid + "  "], "PTROBS_MIN": [2], "PTROBS_MAX": [len(curve) + 1], "REDSHIFT_HELIO": [curve.z]}
    head |= {"REDSHIFT_FINAL": [curve.z_c], "MWEBV": [curve.mwebv], "PEAKMJD": [curve.peak_mjd]}
    columns = {"MJD": (curve.mjd, -777), "BAND": (np.char.add(curve.band, " "), "-")}
    columns |= {"FLUXCAL": (curve.flux, 0), "FLUXCALERR": (curve.flux_err, 0)}
    phot = {name: np.concatenate([[mark], values, [mark]]) for name, (values, mark) in columns.items()}
    for target, table in ((path, head), (path.with_name("sn_PHOT.FITS.gz"), phot)):
        fits.table_to_hdu(Table(table)).writeto(target, overwrite=True)


def write_snoopy(path, curve):
    table, lines = as_table(curve, magnitudes=True), [f"{curve.snid} {curve.z} 340.5 19.9"]
    for band in np.unique(curve.band):
        lines += [f"filter {band}", *(f" {r['MJD']} {r['mag']} {r['mag_err']}" for r in table[table["band"] == band])]
    path.write_text("\n".join(lines) + "\n")


WRITERS = {
    "sn.dat": write_snana,
    "sn_HEAD.FITS": write_fits,
    "sn_snpy.txt": write_snoopy,
    "flux.csv": lambda path, curve: as_table(curve).write(path, overwrite=True),
    "mag.csv": lambda path, curve: as_table(curve, magnitudes=True).write(path, overwrite=True),
    "sn.ecsv": lambda path, curve: as_table(curve).write(path, overwrite=True),
}


def read_one(path):
    journal = Journal()
    curves = read_path(path, journal)
    journal.raise_problems()
    (curve,) = curves
    return curve


def assert_same(found, curve, facts=("snid", "z", "z_c", "mwebv", "peak_mjd")):
    assert found.band.tolist() == curve.band.tolist()
    for name in ("mjd", "flux", "flux_err"):
        np.testing.assert_allclose(getattr(found, name), getattr(curve, name), rtol=1e-12)
    assert [getattr(found, name) for name in facts] == [getattr(curve, name) for name in facts]


@pytest.mark.parametrize("name", WRITERS)
def test_round_trip(tmp_path, name):
    for curve in map(random_curve, range(15)):
        WRITERS[name](tmp_path / name, curve)
        assert_same(read_one(tmp_path / name), curve, *([("snid", "z")] if "snpy" in name else []))


SAVED = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16 without a mark": lambda t: t.encode("utf-16-be"),
    "CRLF": lambda t: t.replace("\n", "\r\n").encode(),
    "CR": lambda t: t.replace("\n", "\r").encode(),
    "tabs": lambda t: t.replace(" ", "\t").replace(",", "\t").encode(),
    "blank rows": lambda t: t.replace("\n", "\n\n").encode(),
    "a title in Latin-1": lambda t: ("Courbes de lumière\n\n" + t).encode("latin-1"),
    "other case": lambda t: t.replace("MJD", "mjd").replace("SNID", "Snid").replace("mag", "MAG").encode(),
    "gzip": lambda t: gzip.compress(t.encode()),
}


@pytest.mark.parametrize("name", ["sn.dat", "sn_snpy.txt", "flux.csv", "mag.csv"])
@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(tmp_path, name, form):
    path = tmp_path / name
    WRITERS[name](path, random_curve(0))
    clean = read_one(path)
    path.write_bytes(SAVED[form](path.read_text()))
    assert_same(read_one(path), clean)


def test_semicolons_with_decimal_commas(tmp_path):
    path, curve = tmp_path / "sn.csv", random_curve(1)
    as_table(curve).write(path)
    path.write_text("Light curves;;;\n" + path.read_text().replace(",", ";").replace(".", ",") + ";;;;\n")
    assert_same(read_one(path), curve)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            'mjd,band,fluxcal,fluxcalerr\n55000.5,B,"1,234",5\n',
            "line 2: the comma in '1,234' could mark decimals or thousands",
        ),
        ("mjd,band,fluxcal,fluxcalerr\n55000,5,B,1234,5\n", "line 2: 5 values under 4 column names"),
        ("mjd,band,flux,fluxerr\n55000,B,12,5\n", "the flux has no zero point"),
        ("mjd,band,mag,magerr\n55000,B,99,5\n", "line 2: mag must be below 50"),
        ("mjd,band,mag\n55000,B,19\n", "only these were recognised: mjd, band, mag"),
        ("mjd,band,mag,MAG,magerr\n1,B,19,18,1\n", "two columns are called MAG"),
        ("mjd,band,mag,magerr,z\n1,B,19,1,0.1\n2,B,19,1,0.2\n", "line 3: z is 0.2, but was 0.1 above"),
        ("snid,mjd,band,mag,magerr\nSNé,1,B,19,1\n", "Save the file as UTF-8"),
        ("mjd,band,mag,magerr\n1,Bé,19,1\n", "line 2: .*Save the file as UTF-8"),
    ],
)
def test_ambiguous_tables_name_the_cause(tmp_path, content, message):
    (tmp_path / "sn.csv").write_bytes(content.encode("latin-1"))
    with pytest.raises(SideError, match=message):
        read_one(tmp_path / "sn.csv")


def test_an_astropy_table_in_janskys():
    curve = random_curve(2)
    microjansky = 3630.78e6 * 10 ** (-0.4 * 27.5) * units.uJy
    columns = {
        "time": curve.mjd,
        "filter": ["r_LSST"] * len(curve),  # an AB band
        "flux": curve.flux * microjansky,
        "flux_err": curve.flux_err * microjansky,
    }
    table = QTable(columns, meta={"name": "mine", "z": curve.z, "mwebv": 0.02, "t0": 55000})
    (found,) = sources.Table(table=table, peaks="given").load(M20_RANGE).curves
    assert (found.snid, found.mwebv) == ("mine", 0.02)
    np.testing.assert_allclose(np.sort(found.flux), np.sort(curve.flux), rtol=1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_give_a_result_or_our_own_error(tmp_path, name):
    path, random = tmp_path / name, np.random.default_rng(0)
    WRITERS[name](path, random_curve(3))
    clean, results = path.read_bytes(), 0
    (extra := tmp_path / "extra.table").write_text(f"snid,mwebv\n{random_curve(3).snid},0.1\n")
    inserts = [
        b"",
        b"\n",
        b"nan",
        b"-",
        b"1e999",
        b"e25",
        b",",
        b'"',
        b":",
        b"\0",
        b"\xff",
        b" ",
        b"#",
        b"OBS:",
        b"9" * 30,
    ]
    for _ in range(120):
        content = bytearray(clean)
        for at in random.integers(len(clean), size=random.integers(1, 4)):
            content[at : at + random.choice([0, 1, 5, 40, len(clean)], p=[0.3, 0.3, 0.2, 0.15, 0.05])] = random.choice(
                inserts
            )
        path.write_bytes(content)
        with suppress(SideError):
            survey = Files(path=path, overrides=str(extra)).load(M20_RANGE)
            assert np.isfinite(survey.points("flux")).all() and (survey.points("flux_err") > 0).all()
            results += 1
    assert 0 < results < 120


def test_limits(tmp_path, monkeypatch):
    (tmp_path / "long.csv").write_text("mjd,band,mag,magerr\n" + "1,B,19,1\n" * (text.MAX_POINTS + 1))
    with pytest.raises(SideError, match="limit of 20,000 points"):
        read_one(tmp_path / "long.csv")
    (tmp_path / "bomb.dat.gz").write_bytes(gzip.compress(b"0" * 2**24) * 4096)  # 64 GiB
    with pytest.raises(SideError, match="more than the limit of 256 MiB"):
        read_one(tmp_path / "bomb.dat.gz")
    monkeypatch.setattr("side.survey.readers.table.MAX_SUPERNOVAE", 1)
    (tmp_path / "many.csv").write_text("snid,mjd,band,mag,magerr\na,1,B,19,1\nb,1,B,19,1\n")
    with pytest.raises(SideError, match="limit of 1 SNe"):
        read_one(tmp_path / "many.csv")


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    names = ["=1+1", "@SUM(A1)", "-x", "+x", " =x", "'=x", "'plain", 'a,"b"']
    write_csv(tmp_path / "x.csv", ["snid", "value"], [[name, -1.5] for name in names])
    assert not any(line.lstrip('" ')[0] in "=+-@" for line in (tmp_path / "x.csv").read_text().splitlines())
    assert read_csv(tmp_path / "x.csv") == [{"snid": name, "value": "-1.5"} for name in names]
