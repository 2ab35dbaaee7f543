"""Leaving a sample or a band out of a loaded survey gives what reading without it gives."""

from dataclasses import replace

import numpy as np
import pytest

from side import SideError
from side.survey import Pantheon, Source

G26 = (2800.0, 10800.0)


def points(survey):
    return {curve.snid: sorted(zip(curve.band.tolist(), curve.flux.tolist(), strict=True)) for curve in survey.curves}


def test_a_sample_goes_with_its_share_of_the_supernovae_that_two_saw(data):
    source = Pantheon(samples=["swift", "loss2"], redshift=[0.015, 1], peaks="given")
    both, alone = source.load(G26), replace(source, samples=["swift"]).load(G26)
    assert "swift+loss2" in both.samples
    for found in (Source(exclude_samples=["LOSS2"]).subset(both), replace(source, exclude_samples="loss2").load(G26)):
        assert (
            points(found) == points(alone)
            and set(found.samples) == {"swift"}
            and found.bands.keys() == alone.bands.keys()
        )
    without = Source(exclude_bands=["UVOT-B"]).subset(both)
    assert len(both.owner) - len(without.owner) >= np.sum(both.points("band") == "swift_UVOT-B") > 0
    assert "swift_UVOT-B" not in without.bands
    with pytest.raises(SideError, match="no sample swfit. Did you mean swift"):
        Source(exclude_samples=["swfit"]).subset(both)
