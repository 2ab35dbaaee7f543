"""python -m benchmarks.sed [PART ...]: the full-size checks of the sed and flux_errors effects, and of side.fit_sed.

Runs go to outputs/accuracy, where a finished one is used again.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import side
from benchmarks.accuracy import OUT, finished
from benchmarks.common import ROOT, environment
from side.checks.pulls import Pulls
from side.files import read_json
from side.inference.centring import centred
from side.inference.integrated import Integrated
from side.priors import Priors
from side.priors.population import LOCALS
from side.progress import progress
from side.runs.building import build
from side.sed.export import write_model
from side.seeds import seeded
from side.simulator import Simulator, bind
from side.simulator.source import BayeSN
from side.summaries.summariser import Summariser
from side.survey import Generated
from side.threads import one_core

_SURVEY = (
    "survey=lsst simulator.model=G26 survey.z_range=[0.03,0.55] priors.effects.cosmology.w=-1"
    " survey.visits={g_LSST:[25,10],r_LSST:[25,7],i_LSST:[24.6,7],z_LSST:[24.2,10]}"
)


def pulls(count: int = 200) -> dict[str, Any]:
    """[mean, its error, scatter] by global, on mocks whose SED is drawn from its prior and whose errors are doubled."""
    truth = "+mock.truth.error_scale=2 +mock.truth.error_floor=0.01"
    run = side.load_run(
        finished("train", "sed", f"{_SURVEY} survey.size=100 effects=[cosmology,sed,flux_errors] {truth}")
    )
    assert isinstance(run.estimator, Integrated)
    names = [name for name in run.population.globals if name not in run.population.held_globals]
    box = {name: run.estimator.box[name] for name in names}
    priors = build(run.config, "priors")
    priors.effects = priors.effects[:1]
    simulator, plain = bind(run.simulator.settings, priors, run.survey)
    without = Integrated(Summariser(simulator, plain), plain, run.estimator.network)
    modelled = replace(run.estimator, prior=run.population.truncated(box))
    found: dict[str, dict[str, list[Pulls]]] = {"modelled": {}, "ignored": {}}
    with one_core(), seeded("benchmark"):
        for number in progress(range(count), "Mocks"):
            values = modelled.population.sample(1, {"error_scale": torch.tensor(2.0)})
            flux = run.simulator(values)[0].numpy()
            estimators = {"modelled": centred(modelled, flux, 0)} | ({"ignored": without} if number < count / 5 else {})
            for label, estimator in estimators.items():
                draws = estimator.global_draws(estimator.observe(flux), 1024)
                for name, drawn in estimator.population.from_unit(draws.unit).items():
                    key = "knots" if name.startswith("sed_") else name
                    found[label].setdefault(key, []).append(Pulls.of(drawn, draws.weight, values[name]))
    summaries = {label: {k: Pulls.join(v).summary(0.01) for k, v in own.items()} for label, own in found.items()}
    return {
        f"{label} {name}": [each[key] for key in ("mean", "error", "std")]
        for label, own in summaries.items()
        for name, each in own.items()
    }


def nuts() -> dict[str, Any]:
    """[shift in NUTS's deviations, ratio of widths] on a mock of 24 SNe. For the knots, the worst of each."""
    model = f"{_SURVEY} survey.size=24 effects=[cosmology,sed]"
    ours = read_json(finished("train", "sed-small", model) / "summary.json")["globals"]
    exact = read_json(finished("mcmc", "sed-small-nuts", f"{model} mcmc.draws=600 mcmc.processes=1") / "summary.json")
    found = {
        k: [(ours[k]["mean"] - v["mean"]) / v["std"], ours[k]["std"] / v["std"]] for k, v in exact["globals"].items()
    }
    shifts, widths = np.array([found.pop(name) for name in list(found) if name.startswith("sed_")]).T
    found["knots"] = [shifts[np.abs(shifts).argmax()], widths[np.abs(np.log(widths)).argmax()]]
    return found | {"NUTS": [exact["sampler"][key] for key in ("effective_draws", "r_hat", "divergences")]}


def pantheon() -> dict[str, Any]:
    """A fit to half of survey=pantheon, scored on the other half. The time includes the final fit to all of it."""
    found = read_json(
        finished("fit_sed", "fit-pantheon", "experiment=pantheon_cosmology fit.held_out=0.5") / "fit.json"
    )
    before, after = (found["held_out"][name]["hubble_scatter"] for name in ("published", "fitted"))
    gain = [found["held_out"][key] for key in ("ln_likelihood_gain", "gain_error")]
    return {f"scatter {k}": [before[k], after[k]] for k in before} | {"gain": gain, "seconds": [found["seconds"]]}


def recovery() -> dict[str, Any]:
    """The rms error in mag of G26, and of the model fitted from it, on a mock of 1,000 SNe from a perturbed G26."""
    start, random = BayeSN.load("G26"), np.random.default_rng(0)
    mode = 0.04 * np.tile(np.linspace(-1, 1, len(start.wavelengths) - 2), len(start.phases))
    factor = np.linalg.cholesky(0.5 * start.epsilon_factor @ start.epsilon_factor.T + np.outer(mode, mode))
    w0, w1 = (w + random.normal(0, size, w.shape) for w, size in ((start.w0, 0.05), (start.w1, 0.03)))
    truth = replace(start, w0=w0, w1=w1, epsilon_factor=factor)
    write_model(OUT / "perturbed.yaml", truth, {})
    options = "effects=[cosmology] survey.size=1000 survey.z_power=0 survey.first_phase=[-10,-8]"
    mock = finished(
        "simulate", "perturbed", f"{_SURVEY} {options} simulator.model={OUT / 'perturbed.yaml'} figures=false"
    )
    model = f"survey=snana survey.path={mock} survey.sigma_pec=0 priors.delta_t=0 simulator.model=G26"
    fitted = BayeSN.load(finished("fit_sed", "fit-perturbed", f"{model} effects=[cosmology] fit.held_out=0"))

    def errors(model: BayeSN) -> list[float]:
        """At the inner wavelengths. W0's grey part, which M0 shares, is taken out."""
        w0, w1 = (model.w0 - truth.w0)[1:-1], (model.w1 - truth.w1)[1:-1]
        scatter = np.linalg.norm(model.epsilon_factor, axis=1) - np.linalg.norm(factor, axis=1)
        return [float(np.sqrt(np.mean(part**2))) for part in (w0 - w0.mean(), w1, scatter)]

    return {"G26: W0, W1, ε": errors(start), "fitted: W0, W1, ε": errors(fitted)}


def bayesn() -> dict[str, Any]:
    """The median and the largest difference in mmag between bayesn's fluxes and side's, from one fitted file."""
    path = finished("fit_sed", "fit-pantheon", "experiment=pantheon_cosmology fit.held_out=0.5") / "BAYESN.YAML"
    settings, bands, phases = Simulator(str(path)), ["g_PS1", "r_PS1", "i_PS1", "z_PS1"], np.arange(-9.0, 40, 4)
    visits = dict.fromkeys(bands, [25, 3])
    survey = Generated(size=8, z_range=(0.01, 0.3), visits=visits, peaks="given").load(settings.model.wavelength_range)
    simulator, population = bind(settings, Priors(0.3, 0.1, 3, 0.5, delta_t=0), survey.on_grid(phases, range(8)))
    with seeded("benchmark"):
        values = population.sample(1)
    flux, model = simulator.noiseless(values)[0].numpy().reshape(8, len(bands), -1), settings.model
    arrays = {name: values[name][0].numpy() for name in LOCALS} | {"z": survey.each("z"), "mwebv": survey.each("mwebv")}
    arrays["knots"] = np.einsum("se,etw->swt", values["epsilon"][0].numpy(), model.knot_matrix()[2:])
    with tempfile.TemporaryDirectory() as scratch:
        given, found = Path(scratch, "in.npz"), Path(scratch, "out.npy")
        np.savez(given, **arrays, modulus=simulator.modulus, phases=phases, bands=sorted(bands))
        python = environment("bayesn", "bayesn==0.4.0")
        subprocess.run([python, "-m", "benchmarks.bayesn_fluxes", path, given, found], check=True, cwd=ROOT)
        difference = 2500 * np.abs(np.log10(np.load(found) / flux))
    return {"difference": [np.median(difference), difference.max()]}


PARTS: dict[str, Callable[[], dict[str, Any]]] = {f.__name__: f for f in (pulls, nuts, pantheon, recovery, bayesn)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"Unknown parts: {', '.join(unknown)}. Choose from: {', '.join(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        for key, numbers in PARTS[part]().items():
            print(f"{part}: {key} {np.round(np.array(numbers, float), 4)}", flush=True)
