"""Whole commands with a richer population."""

import csv
import re

import numpy as np
import pytest
from helpers import ROOT, TINY, side, summary

pytestmark = pytest.mark.slow


def rows(path):
    return list(csv.DictReader(path.open()))


def test_a_refit_takes_a_new_fact_and_a_second_population(tiny_run, tmp_path):
    (table := tmp_path / "hosts.csv").write_text("snid,age,age_err\nmock1,2,1\nmock2,9,1\nmock3,4,1\nmock4,7,2\n")
    model = ["effects=[covariates,two_populations]", "+priors.effects.covariates.offset=[{fact:age,step:5}]"]
    model += [f"++priors.effects.two_populations.{key}=null" for key in ("theta1_width", "offset", "tau", "mu_R")]
    model += ["priors.effects.two_populations.theta1_mean=2", "priors.R_V=3.0"]
    model += [f"priors.effects.stretch.{key}" for key in ("mean=-0.5", "width=0.8")]
    printed = side(
        "refit", f"run={tiny_run[0]}", f"survey.overrides={table}", *model, f"hydra.run.dir={tmp_path / 'a'}"
    )
    found = summary(tmp_path / "a")
    assert {"offset_age_step", "second_share"} <= found["globals"].keys()
    assert {"no covariates", "one population"} <= found["models"].keys() and "2 SNe have no age" in printed.stdout
    own = rows(tmp_path / "a" / "supernovae.csv")
    assert float(own[0]["p_age_above_5"]) < 0.1 and float(own[1]["p_age_above_5"]) > 0.9
    assert all(0 < float(row["p_second"]) < 1 for row in own)
    side(
        "fit",
        f"population={tmp_path / 'a'}",
        "survey=demo",
        "survey.size=3",
        "plot=0",
        f"hydra.run.dir={tmp_path / 'fit'}",
    )
    assert all(0 < float(row["p_second"]) < 1 for row in rows(tmp_path / "fit" / "supernovae.csv"))
    refused = side("refit", f"run={tiny_run[0]}", "effects=[colour]", f"hydra.run.dir={tmp_path / 'b'}", ok=False)
    assert "cannot add effects=[colour]" in refused.stderr


def manual_example():
    space = {"__name__": "mine"}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "own-effects.md").read_text(), re.S):
        exec(block, space)
    return space


def test_every_hook_in_the_manual_recovers_what_was_planted():
    from helpers import cadence

    from side.inference.centring import centred, mode
    from side.inference.integrated import Integrated
    from side.mocks.mock import TABLE_1, Mock
    from side.priors import Priors
    from side.simulator import Simulator, bind
    from side.summaries.summariser import Summariser
    from side.training.preflight import check_model

    mine = manual_example()
    names = ("DustEvolution", "Overluminous", "Ageing", "RedTilt", "Clouds", "Inflated", "KnownScatter")
    truth = {"tau_slope": 12.0, "overluminous": 0.25, "ageing": 0.04, "red_tilt": -0.08}
    priors = Priors(delta_t=0, R_V=3.0, effects={name: mine[name]() for name in names})
    simulator, population = bind(Simulator(dust_law=mine["PowerLaw"]()), priors, cadence(300))
    flux = Mock(truth=TABLE_1 | {"tau": 0.15} | truth).observe(simulator, population).points("flux")
    check_model(simulator, population)
    found = mode(centred(Integrated(Summariser(simulator, population), population), flux, 0), flux)
    for name, value in truth.items():
        assert abs(found[name][0] - value) < 3.5 * found[name][1] < abs(value) * 1.2, (name, found[name])
    assert found["sigma_0"][1] < 0.0051 and list(population.restrictions) == ["constant dust"]
    derived = mine["DustEvolution"]().derived({"tau": np.array([0.2]), "tau_slope": np.array([1.0])})
    assert derived["tau_at_z1"] == pytest.approx(0.4)


@pytest.mark.long
@pytest.mark.parametrize("model", ["M20", "G26"])
def test_everything_composes(model, template, tmp_path):
    effects = "colour,covariates,two_populations" + ",cosmology,photo_z,contaminants" * (model == "G26")
    options = [*TINY, f"effects=[{effects}]", "+priors.effects.covariates.tau=[{fact:host_logmass,step:10,error:0.3}]"]
    fixed = [f"++priors.effects.two_populations.{k}=null" for k in ("theta1_width", "tau", "mu_R", "colour_mean")]
    fixed += ["priors.effects.two_populations.theta1_mean=2", "priors.R_V=3.0"]
    fixed += [f"priors.effects.stretch.{key}" for key in ("mean=-0.5", "width=0.8")]
    if model == "G26":
        options += ["survey=lsst", "survey.size=12", "simulator.model=G26", "survey.spectroscopic=0.7"]
        options += [f"priors.effects.contaminants.templates=[{template}]", "priors.effects.contaminants.shares=null"]
        options += ["survey.selection={band:i,limit:24,width:0.3,peak:true}", "priors.effects.cosmology.w=-1"]
    side("train", *options, *fixed, f"hydra.run.dir={tmp_path}")
    assert {"c_int_mean", "p_second", "p_host_logmass_above_10"} <= rows(tmp_path / "supernovae.csv")[0].keys()
    if model == "M20":
        side("validate", f"run={tmp_path}", "simulations=24")
        assert "c_int" in (tmp_path / "validation.json").read_text()
        side("refit", f"run={tmp_path}", "effects=[]", f"hydra.run.dir={tmp_path / 'plain'}")
        assert summary(tmp_path / "plain")["globals"].keys() == {"tau", "sigma_0"}
