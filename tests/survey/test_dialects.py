"""Seeded properties of every reader: a survey reads back the same from each layout, and no change passes in silence."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import M20_RANGE, config_of

from side.runs.building import build
from side.survey import Files

JD = 2400000.5


def invented(seed):
    """Dates, the letters g and r, AB magnitudes and their errors."""
    random = np.random.default_rng(seed)
    mjd = np.round(59000 + np.sort(random.uniform(-8, 35, 12)), 4)
    return mjd, np.tile(["g", "r"], 6), random.uniform(16, 19, 12), random.uniform(0.02, 0.1, 12)


def fluxes(mag, error, zero_point):
    flux = 10 ** (0.4 * (zero_point - mag))
    return flux, flux * error * 0.4 * np.log(10)


def text(columns, between=",", start="", header=None):
    rows = zip(*(np.broadcast_to(values, 12).tolist() for values in columns.values()), strict=True)
    return "\n".join([header or between.join(columns), *(start + between.join(map(str, row)) for row in rows)]) + "\n"


def layouts(mjd, band, mag, error):
    """Each layout's columns."""
    fid, ztf = 1 + (band == "r"), np.strings.add("ztf", band)

    def flux(names, zero_point):
        return dict(zip(names.split(), fluxes(mag, error, zero_point), strict=True))

    return {
        "magnitudes": {"mjd": mjd, "band": ztf, "mag": mag, "magerr": error},
        "janskys": {"jd": mjd + JD, "filter": ztf, **flux("flux_mjy flux_mjy_err", 16.4)},
        "sncosmo": {"time": mjd, "band": ztf, **flux("flux fluxerr", 25), "zp": 25, "zpsys": "ab"},
        "alerce": {
            "oid": "sn",
            "candid": 7,
            "mjd": mjd,
            "fid": fid,
            "magpsf": mag,
            "sigmapsf": error,
            "isdiffpos": 1,
            "magpsf_corr": 15,
            "rb": 0.9,
        },
        "alerce forced": {
            "mjd": mjd,
            "fid": fid,
            "mag": mag,
            "e_mag": error,
            "isdiffpos": 1,
            "mag_corr": 15,
            "magzpsci": 26,
        },
        "fink": {
            "i:objectId": "sn",
            "i:jd": mjd + JD,
            "i:fid": fid,
            "i:magpsf": mag,
            "i:sigmapsf": error,
            "d:tag": "valid",
            "d:snn_snia_vs_nonia": 0.9,
        },
        "rubin alerts": {
            "diaObjectId": "sn",
            "midpointMjdTai": mjd,
            "band": band,
            **flux("psfFlux psfFluxErr", 31.4),
            "scienceFlux": 1e6,
        },
        "rubin forced": {
            "expMidptMJD": mjd,
            "band": band,
            "psfFlux": 1e6,
            "psfFluxErr": 9,
            **flux("psfDiffFlux psfDiffFluxErr", 31.4),
            "psfDiffFlux_flag": False,
        },
        "marshal": {
            "id": np.arange(12),
            "obj_id": "sn",
            "mjd": mjd,
            "filter": ztf,
            "mag": mag,
            "magerr": error,
            "limiting_mag": 20,
            "magsys": "ab",
            "instrument_name": "ZTF",
        },
        "ztf forced": {
            "index": 0,
            "filter": np.strings.add("ZTF_", band),
            "zpdiff": 26.1,
            "jd": mjd + JD,
            **flux("forcediffimflux forcediffimfluxunc", 26.1),
            "procstatus": 0,
        },
        "ztf dr2": {
            "mjd": mjd,
            "filter": ztf,
            **flux("flux flux_err", 30),
            "ZP": 30,
            "flag": 1024,
            "rcid": 3,
            "err_scale": 1.2,
        },
        "atlas": {"###MJD": mjd, **flux("uJy duJy", 23.9), "F": np.where(band == "g", "c", "o"), "err": 0, "x": 5000},
        "snana": {"MJD": mjd, "FLT": ztf, **flux("FLUXCAL FLUXCALERR", 27.5)},
        "snana fits": {"MJD": mjd, "BAND": ztf, **flux("FLUXCAL FLUXCALERR", 27.5)},
        "ecsv": {"mjd": mjd, "band": ztf, **flux("flux flux_err", 23.9)},
        "snoopy": {"mjd": mjd, "band": ztf, "mag": mag, "error": error},
    }


def read(folder, name, columns):
    path = folder / "sn.txt"
    if name == "snana":
        path.write_text(text(columns, " ", "OBS: ", f"SNID: sn\nVARLIST: {' '.join(columns)}"))
    elif name == "snana fits":
        phot = Table({key: np.broadcast_to(values, 12) for key, values in columns.items()})
        fits.table_to_hdu(phot).writeto(folder / "a_PHOT.FITS", overwrite=True)
        head = Table({"SNID": ["sn"], "PTROBS_MIN": [1], "PTROBS_MAX": [12]})
        fits.table_to_hdu(head).writeto(path := folder / "a_HEAD.FITS", overwrite=True)
    elif name == "ecsv":
        table = {key: np.broadcast_to(values, 12) for key, values in columns.items()}
        Table(table, units={"flux": "uJy", "flux_err": "uJy"}).write(path, format="ascii.ecsv", overwrite=True)
    elif name == "snoopy":
        path.write_text(
            "sn 0.03 10 10\n"
            + "".join(f"filter {b}\n{t} {m} {e}\n" for t, b, m, e in zip(*columns.values(), strict=True))
        )
    else:
        header = ", ".join(columns) if name == "ztf forced" else None
        path.write_text(text(columns, " " if name in ("ztf forced", "ztf dr2", "atlas") else ",", header=header))
    (meta := folder / "meta.csv").write_text("snid,z,z_c,mwebv,peak_mjd\nsn,0.03,0.03,0.03,59000\n")
    return Files(path=path, overrides=str(meta), peaks="given", error_floor=0).examine(M20_RANGE)[1]


def said(survey):
    return "\n".join(survey.journal.problems + survey.journal.warnings)


def points(survey):
    (curve,) = survey.curves
    order = np.argsort(curve.mjd)
    is_blue = [survey.bands[name].centre < 5600 for name in curve.band[order]]
    return np.array([curve.mjd[order] - 59000, is_blue, curve.flux[order], curve.flux_err[order]])


def expected(mjd, band, mag, error):
    return pytest.approx(np.array([mjd - 59000, band == "g", *fluxes(mag, error, 27.5)]), rel=1e-6, abs=1e-6)


NAMES = list(layouts(*invented(0)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", NAMES)
def test_a_survey_reads_back_the_same_and_raises_no_alarm(tmp_path, name, seed):
    columns = layouts(*invented(seed))[name]
    if name != "snoopy" and name != "atlas":
        columns = {key: columns[key] for key in np.random.default_rng(seed).permutation(list(columns)).tolist()}
    survey = read(tmp_path, name, columns)
    assert said(survey) == "" and points(survey) == expected(*invented(seed))


@pytest.mark.parametrize("name", NAMES)
def test_another_clock_is_converted_or_named(tmp_path, name):
    mjd, *rest = invented(2)
    if name not in ("janskys", "fink", "ztf forced"):
        assert points(read(tmp_path, name, layouts(mjd + JD, *rest)[name])) == expected(mjd, *rest)
    assert "on one clock?" in said(read(tmp_path, name, layouts(mjd - 53000 * (-1) ** NAMES.index(name), *rest)[name]))


@pytest.mark.parametrize("name", [name for name in NAMES if name != "snoopy"])
def test_any_unknown_column_is_named(tmp_path, name):
    random = np.random.default_rng(NAMES.index(name))
    label = "Q" + "".join(random.choice(list("JKQVWXZ"), 6))
    survey = read(tmp_path, name, layouts(*invented(3))[name] | {label: random.integers(2, 9)})
    assert said(survey).count(label) == 1 and points(survey) == expected(*invented(3))


@pytest.mark.parametrize("name", ["magnitudes", "alerce", "fink", "marshal", "snana"])
@pytest.mark.parametrize("words", [("t", "f"), (1, -1), (1, 0)])
def test_a_sign_is_applied(tmp_path, name, words):
    negative = np.random.default_rng(4).random(12) < 0.3
    survey = read(tmp_path, name, layouts(*invented(4))[name] | {"isdiffpos": np.array(words)[negative.astype(int)]})
    assert negative.any() and (points(survey)[2] < 0).tolist() == negative.tolist()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("fink", {"d:tag": ["upperlim", "badquality", *["valid"] * 10]}),
        ("rubin forced", {"pixelFlags_saturatedCenter": [True, True, *[False] * 10]}),
        ("ztf forced", {"procstatus": ["56,57", "255", "57", *["0"] * 9]}),
    ],
)
def test_a_surveys_own_quality_marks_are_obeyed(tmp_path, name, change):
    survey = read(tmp_path, name, layouts(*invented(5))[name] | change)
    assert points(survey) == expected(*(column[2:] for column in invented(5)))


def test_two_instruments_under_one_band_are_named(tmp_path):
    columns = layouts(*invented(6))["marshal"] | {"instrument_name": ["ZTF"] * 6 + ["SEDM"] * 6}
    assert "instrument_name is not understood" in said(read(tmp_path, "marshal", columns))


@pytest.mark.parametrize("name", ["csp", "foundation", "pantheon"])
def test_the_public_samples_raise_no_warning(data, name):
    assert build(config_of(f"survey={name}"), "survey").load(M20_RANGE).journal.warnings == []
