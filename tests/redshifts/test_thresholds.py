"""Triggers and cuts on the signal-to-noise ratio at the nodes of redshift, against whole simulated light curves."""

import numpy as np
import pytest
import torch
from helpers import log_chance
from redshifts.model import SETTINGS, mock, priors

from side.effects import Calibration
from side.inference.selection.term import Selection
from side.simulator import bind
from side.summaries.summariser import Summariser

pytestmark = pytest.mark.slow

SNR = np.array([3.0, 4.0, 6.0, 9.0])
DETECTED = np.array([0.0, 0.1, 0.6, 1.0])


def trigger(folder):
    rows = "".join(f"SNR: {snr} {chance}\n" for snr, chance in zip(SNR, DETECTED, strict=True))
    (folder / "pipeline").write_text("".join(f"FILTER: {band}\n{rows}" for band in "griz"))
    return {"detection": str(folder / "pipeline"), "logic": "6 g+r+i+z", "epoch": 0}


def passes_trigger(curve, true, measured):
    seen = np.random.default_rng(0).random(true.shape) < np.interp(true / curve.flux_err, SNR, DETECTED)
    return sum(seen[:, curve.mjd == date].any(1) for date in np.unique(curve.mjd)) >= 6


def passes_cut(curve, true, measured):
    return sum((measured / curve.flux_err > 10)[:, curve.band == band].any(1) for band in set(curve.band)) >= 2


@pytest.mark.parametrize("kind", ["cut", "trigger"])
@pytest.mark.parametrize("move", [{}, {"tau": 0.15, "omega_m": 0.6, "zp_i_LSST": 0.1, "zp_r_LSST": 0.05}])
def test_the_chance_is_the_share_of_simulations_that_pass(tmp_path, kind, move):
    rule, passes = ({"snr": 10, "filters": 2}, passes_cut) if kind == "cut" else (trigger(tmp_path), passes_trigger)
    survey = mock(16, z_range=(0.35, 0.62), spectroscopic=0, selection=rule)
    survey = survey.at_redshifts(np.arange(16), np.linspace(0.55, 0.95, 16))
    simulator, population = bind(SETTINGS, priors(zero_points=Calibration(0.03)), survey)
    centre = {name: (float(value), 0.1) for name, value in population.typical().items()}
    selection = Selection(Summariser(simulator, population), population, centre, seed=0, thresholds=True)
    values = {name: value for name, (value, _) in centre.items()} | {"tau": 0.3, "omega_m": 0.3} | move
    assert selection.table is None and values.keys() == population.globals.keys()

    true = simulator.noiseless(population.sample(4000, values))
    fluxes = torch.stack([true, simulator.noise(true.clone())]).numpy()
    kept = np.array(
        [passes(c, *fluxes[..., rows]).mean() for c, rows in zip(survey.curves, survey.slices, strict=True)]
    )
    found, seen = np.exp(log_chance(selection, values)), kept > 0.05
    assert ((kept > 0.2) & (kept < 0.8)).sum() >= 3
    assert np.abs(found - kept).max() < 0.06 and abs(np.log(found / kept)[seen].mean()) < 0.03
