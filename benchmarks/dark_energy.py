"""python -m benchmarks.dark_energy RUN: w0 and wa with DESI's BAO, from a finished run in flat ΛCDM.

It is a refit up to its chains, with the run's network and a new mean score. The figures are the mode and its Laplace
deviations, so that two models of the SN can be compared in a few minutes.
"""

import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import side
from side.commands.refitting import refitted_survey
from side.inference.centring import mode
from side.runs.building import build
from side.simulator import bind
from side.threads import one_core
from side.training.mean_score import measure_mean_score
from side.training.schedule import Schedule


def main(folder: str) -> None:
    run = side.load_run(folder)
    effects = run.config["priors"]["effects"] | {"bao": {"_target_": "side.effects.Bao"}}
    effects["cosmology"] = effects["cosmology"] | {"w0": "Uniform(-3, 1)", "wa": "Uniform(-3, 2)"}
    config = run.config | {"priors": run.config["priors"] | {"effects": effects}}
    priors = build(config, "priors")
    simulator, population = bind(run.simulator.settings, priors, refitted_survey(run, config, priors))
    flux, curves = simulator.survey.points("flux"), Schedule(**run.budget).score_curves(population.size)
    with one_core(), TemporaryDirectory() as scratch:
        estimator = run.adapted(simulator, population, Path(scratch), 0)
        slopes, bias = measure_mean_score(estimator, estimator.posterior(flux, 4096, 0, rough=True), 0, curves)
        found = mode(replace(estimator, mean_score=slopes), flux)
    for name in ("omega_m", "w0", "wa"):
        print(f"{name} = {found[name][0]:.3f} ± {found[name][1]:.3f}, less a bias of {bias[name]['removed']:+.2f} σ")


if __name__ == "__main__":
    main(*sys.argv[1:])
