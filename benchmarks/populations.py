"""python -m benchmarks.populations CASE ...: covariates, an intrinsic colour and a second population.

pulls MODEL N   pulls on N selected mocks, with truths from the priors. MODEL is covariates or two
null N          the Bayes factors of the simpler models on N selected mocks with nothing planted
nuts            side.train against side.mcmc, on a small mock with a slope, an uncertain step and a colour
real EXPERIMENT HOSTS [MODEL ...]   the evidence of each model on Pantheon+. HOSTS is the folder of the hosts' tables

All but `nuts` take the plain normal.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch.special import ndtr

import side
from benchmarks.common import ROOT, config_of
from side.checks.pulls import Pulls
from side.effects import Colour, Covariates, TwoPopulations
from side.files import write_csv
from side.inference.centring import with_errors, with_selection
from side.inference.integrated import Integrated
from side.inference.nested import restricted
from side.priors import Population
from side.runs.building import read_model
from side.sampling.laplace import laplace
from side.sampling.target import Gaussian
from side.seeds import seeded
from side.summaries.summariser import Summariser
from side.survey.pantheon import published
from side.threads import one_core

FOLDER = ROOT / "outputs" / "populations"
_KEY = "++priors.effects.covariates"
_SELECTED = [
    "survey.z_range=[0.02,0.09]",
    "survey.selection={band:B,limit:18.9,width:0.2,peak:true}",
    "priors.tau='Uniform(0.15,0.4)'",
    "priors.sigma_0='Uniform(0.05,0.12)'",
    "priors.mu_R='Uniform(2.2,3.4)'",
    "priors.sigma_R=0.4",
]
_COVARIATES = [
    "effects=[covariates,colour]",
    f"{_KEY}.offset=[{{fact:host_logmass,step:10.2,error:0.4}}]",
    f"{_KEY}.theta1_mean=[{{fact:host_logmass,prior:'Normal(0,0.5)'}}]",
]
_MODELS = {
    "covariates": [*_COVARIATES, "priors.effects.colour.width='Uniform(0.02,0.1)'"],
    "two": [
        "effects=[two_populations]",
        "priors.effects.stretch.mean='Uniform(-1,0)'",
        "priors.effects.stretch.width='Uniform(0.5,0.8)'",
        "priors.effects.two_populations.share='Uniform(0.2,0.5)'",
        "priors.effects.two_populations.theta1_mean='Uniform(1.5,2.5)'",
        "+priors.effects.two_populations.theta1_width='Normal(0,0.2)'",
    ],
}


def _estimator(*options: str) -> Integrated:
    simulator, population = read_model(config_of(*options))
    flux, estimator = simulator.survey.points("flux"), Integrated(Summariser(simulator, population), population)
    return with_selection(with_errors(estimator, flux), flux, 0)


def pulls(model: str, count: str) -> None:
    estimator, found = _estimator("survey.size=100", *_SELECTED, *_MODELS[model]), dict[str, list[Pulls]]()
    population = estimator.population
    for start in range(0, int(count), 8):
        ((data, unit, _),) = estimator.trials(estimator.summariser.simulator, 8)
        draws = estimator.global_draws(data, 512)
        values, truth = population.from_unit(draws.unit), population.from_unit(unit)
        for name in population.globals:
            found.setdefault(name, []).append(Pulls.of(values[name], draws.weight, truth[name]))
        joined = {name: Pulls.join(parts).summary(0.01) for name, parts in found.items()}
        cells = ("{} {mean:+.2f} ± {error:.2f}, {std:.2f}".format(name, **own) for name, own in joined.items())
        print(f"{start + 8} mocks: {'; '.join(cells)}", flush=True)


def null(count: str) -> None:
    none = {"offset_host_logmass_step": 0, "theta1_mean_host_logmass": 0, "colour_width": 1e-6}
    models = {"no covariates": _COVARIATES, "one population": ["effects=[two_populations]"]}
    truths = {"no covariates": none, "one population": {"second_share": 1e-6, "theta1_mean": 0, "theta1_width": 1}}
    for seed in range(int(count)):
        for label, options in models.items():
            truth = [f"++mock.truth.{name}={value}" for name, value in truths[label].items()]
            estimator = _estimator("survey.size=150", *_SELECTED, *options, *truth, f"mock.seed={seed}")
            found = estimator.nested_models(estimator.summariser.simulator.survey.points("flux"))
            print(seed, {k: f"{v['ln_bayes_factor']:+.1f} ± {v['error']:.1f}" for k, v in found.items()}, flush=True)


def nuts() -> None:
    truth = ["+mock.truth.offset_host_logmass_step=0.15", "+mock.truth.theta1_mean_host_logmass=0.5"]
    options = ["survey.size=24", "priors.R_V=3.0", *_COVARIATES, *truth, "+mock.truth.colour_width=0.08"]
    exact = side.run_mcmc(*options, "mcmc.draws=500", "mcmc.max_tree_depth=6", folder=FOLDER / "nuts").facts
    trained = side.train_run(*options, "logger=disabled", folder=FOLDER / "trained").facts["globals"]
    print(exact["sampler"])
    for name, own in trained.items():
        true = exact["globals"][name]
        print(f"{name}: {(own['mean'] - true['mean']) / true['std']:+.2f} σ, width {own['std'] / true['std']:.2f}")


def host_table(folder: Path) -> Path:
    """The hosts' rest-frame u - r from the DES-SN5YR release, and their mean ages in Gyr from Gupta et al. (2011)."""
    header, *rows = (line.split() for line in (folder / "DES-Dovekie_Metadata.csv").read_text().splitlines() if line)
    name, colour = header.index("CID"), header.index("HOST_COLOR")
    found = {row[name]: [float(row[colour]), "", ""] for row in rows if row[0] == "SN:" and -1 < float(row[colour]) < 5}
    for row in (line.split("\t") for line in (folder / "Gupta11_table2.tsv").read_text().splitlines()):
        if len(row) > 11 and row[0].isdecimal() and float(row[9]) > 0:
            found.setdefault(row[0], [""] * 3)[1:] = [row[10], f"{(float(row[11]) - float(row[9])) / 2:.2f}"]
    ambiguous = {
        path.name.split(".")[0].rpartition("PSc")[2].lstrip("0") for path in published("photometry/Pantheon_PS1MD")
    }
    found = {name: own for name, own in found.items() if name not in ambiguous}  # PS1's numbers repeat some of SDSS's
    write_csv(
        path := FOLDER / "hosts.csv", ["snid", "host_colour", "age", "age_err"], ([k, *v] for k, v in found.items())
    )
    return path


def _covariates(fact: str, *parameters: str) -> list[str]:
    return [f"{_KEY}._target_=side.effects.Covariates", *(f"{_KEY}.{name}=[{fact}]" for name in parameters)]


_REAL = {
    "mass": [
        "priors.effects.mass_step=null",
        *_covariates("{fact:host_logmass,step:10,error:null}", "offset", "tau", "mu_R"),
    ],
    "colour": [],
    "two": ["++priors.effects.two_populations._target_=side.effects.TwoPopulations"],
    "host_colour": _covariates("host_colour", "offset"),
    "age": _covariates("age", "offset"),
}
_COLOUR = "++priors.effects.colour._target_=side.effects.Colour"
_SHOWN = ("omega_m", "H0", "mu_R", "sigma_0", "mass_step")


def real(experiment: str, hosts: str, *models: str) -> None:
    """Each simpler model's evidence is its own mode's height, over the volume that the full model gives its pins."""
    for model in models or _REAL:
        estimator = _estimator(
            f"experiment={experiment}", _COLOUR, f"survey.overrides={host_table(Path(hosts))}", *_REAL[model]
        )
        population, survey = estimator.population, estimator.summariser.simulator.survey
        target, names = estimator.target(estimator.observe(survey.points("flux"))), list(population.globals)
        normal = laplace(target, estimator.first_guess)
        height, covariance = target.for_mode().log_posterior(normal.mean), (normal.factor @ normal.factor.mT)[0]
        new = [e for e in population.effects if isinstance(e, Covariates | Colour | TwoPopulations)][-1]
        added = {name for restriction in new.restrictions().values() for name in restriction.pins}

        def show(free: list[str], found: Gaussian, population: Population = population, added: set[str] = added) -> str:
            ends = ndtr(found.mean[0] + found.factor[0].norm(dim=-1) * torch.tensor([[-1.0], [0.0], [1.0]]))
            own = {k: population.globals[k].icdf(ends[:, i]) for i, k in enumerate(free) if k in (*_SHOWN, *added)}
            return "; ".join(f"{name} {mid:.4f} ± {(high - low) / 2:.4f}" for name, (low, mid, high) in own.items())

        print(
            f"{model}: {show(names, normal)}", *(note for note in survey.journal.notes if "have no" in note), flush=True
        )
        for label, restriction in ((k, v) for k, v in new.restrictions().items() if v.pins):
            simpler, free, _ = restricted(target, population, restriction)
            own, pinned = [names.index(k) for k in free], [names.index(k) for k in restriction.pins]
            start = Gaussian(
                normal.mean[..., own], torch.linalg.cholesky(covariance.inverse()[own][:, own].inverse())[None]
            )
            found = laplace(simpler, start, near=True)
            factor = simpler.for_mode().log_posterior(found.mean) - height - covariance[pinned][:, pinned].logdet() / 2
            print(f"  {label}: ln B = {float(factor):+.1f}; {show(free, found)}", flush=True)


if __name__ == "__main__":
    np.seterr(all="ignore")
    with one_core(), seeded("benchmark"):
        {"pulls": pulls, "null": null, "nuts": nuts, "real": real}[sys.argv[1]](*sys.argv[2:])
