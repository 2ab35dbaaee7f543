"""Dovekie, MegaCam and SDSS, against their own files."""

import numpy as np
import pytest
import yaml

from side import SideError
from side.effects import Calibration
from side.simulator import Simulator
from side.survey import Pantheon, Survey, dovekie, megacam
from side.survey.bands import BandLibrary
from side.survey.pantheon import published

G26_RANGE = (2800.0, 10800.0)


def test_each_filter_has_dovekies_own_entry_label_and_error(data):
    entries = yaml.safe_load((data / "dovekie" / "filters.yaml").read_text())["filters"]
    labels = np.load(data / "dovekie" / "DOVEKIE_COV_V9.0.npz")["labels"].tolist()
    filters = [*dovekie.FILTERS.values(), *dovekie.EARLIER_CSP_V.values()]
    assert all(own.label in labels and entries[own.entry].get("wave_sigma", 0) == own.shift_error for own in filters)
    assert len({own.label for own in filters}) == len(filters)


def test_dovekie_moves_csp_as_published_and_leaves_loss_to_fragilistic(data):
    old, new = (
        Pantheon(samples=["csp", "loss2"], include=["2005ki", "2009ig"], peaks="given", calibration=name).load(
            G26_RANGE
        )
        for name in ("fragilistic", "dovekie")
    )
    moved = {name: round(band.centre - old.bands[name].centre) for name, band in new.bands.items()}
    assert moved["csp_CSP-B"] == 50 and moved["csp_CSP-r"] == 0
    # Only r's standard changes, from 9.341 to 9.352 - 0.0049 mag, with another spectrum of BD+17.
    assert 2.5 * np.log10(new.bands["csp_CSP-r"].reference / old.bands["csp_CSP-r"].reference) == pytest.approx(
        0.006, abs=0.005
    )
    loss = [name for name in new.bands if name.startswith("loss2")]
    assert loss and all(new.bands[name].reference == old.bands[name].reference for name in loss)
    effect = Calibration(covariance="pantheon").bind(new)
    widths = dict(zip(effect.offsets, np.linalg.norm(effect.mixing, axis=0), strict=True))
    assert widths["zp_CSP-B_O"] == pytest.approx(0.0114, abs=1e-4) and any("Stahl" in name for name in widths)
    assert effect.widths["filter_shift_CSP-B_O"] == 15 and not any("shift" in k and "Stahl" in k for k in effect.widths)
    with pytest.raises(SideError, match="survey.calibration=supercal is not an option"):
        Pantheon(calibration="supercal").load(G26_RANGE)


def test_dovekies_snls_curves_are_fragilistics_moved_by_30_angstroms(data):
    library = BandLibrary(kcor=str(published("kcor/kcor_SNLS_v6_1.fits")[0]))
    before = [library.band(f"SNLS-{band}").centre for band in "griz"]
    library.add_file(dovekie.file("filters.yaml"), {f"SNLS-{band}": f"{band}_SNLS" for band in "griz"})
    assert [library.band(f"SNLS-{band}").centre - 30 for band in "griz"] == pytest.approx(before, abs=0.6)


def test_each_snls_sn_is_seen_through_its_own_curves_which_are_stored(data, tmp_path):
    survey = Pantheon(samples=["snls"], peaks="given", redshift=[0.1, 0.5]).load(G26_RANGE)
    # SNe fall evenly on a square of 1°, which is 26 cm, so half of them lie within 10.4 cm of its centre.
    radii = megacam.RADII[survey.each("filter_place").astype(int)]
    assert np.median(radii) == pytest.approx(10.4, abs=1.5) and radii.max() <= 18.6
    inner, outer = (survey.curves[place] for place in (radii.argmin(), radii.argmax()))
    assert survey.band_of(inner, "snls_SNLS-r").centre - survey.band_of(outer, "snls_SNLS-r").centre > 50
    survey.save(tmp_path / "survey")
    again = Survey.open(tmp_path / "survey")
    assert Simulator("G26").bind(again).flux.weights.equal(Simulator("G26").bind(survey).flux.weights)
    assert again.bands["snls_SNLS-r"].shift_error == 20


def test_sdss_has_the_releases_redshifts_and_only_its_own_griz(data):
    survey = Pantheon(samples=["sdss"], peaks="given").load(G26_RANGE)
    assert len(survey) == 174 and set(survey.bands) == {f"sdss_SDSS-{band}" for band in "griz"}
    assert survey.curves[survey.snids.index("1032")].z == pytest.approx(0.1298, abs=2e-4)
