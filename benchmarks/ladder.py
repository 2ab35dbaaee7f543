"""python -m benchmarks.ladder CASE ...: the accuracy of H0 and fσ8.

pulls N          their pulls on N of side's own mocks, with calibrators, siblings and a velocity field
nuts             H0 from side.train and from side.mcmc, on one small mock
snana FOLDER ... H0 on another code's mocks, whose truth is 70. Their nearest SNe get noisy true distances
"""

import sys
from pathlib import Path

import numpy as np
import torch
from astropy.io import fits

import side
from benchmarks.common import ROOT, config_of, plain_mode
from benchmarks.snana_mock import MODEL, samples
from side.checks.pulls import Pulls
from side.files import write_csv
from side.inference.integrated import Integrated
from side.runs.building import build, read_model
from side.seeds import seeded
from side.simulator.propagation import distance_modulus
from side.summaries.summariser import Summariser
from side.threads import one_core

FOLDER = ROOT / "outputs" / "ladder"
_HOST_ERROR = 0.08
_CALIBRATORS = 40


def own_mock(size: int, calibrators: int, *options: str) -> list[str]:
    """The command line of a nearby mock. Its nearest SNe are calibrators, and the next eight are pairs of siblings."""
    survey = [f"survey.size={size}", "survey.z_range=[0.004,0.035]", "survey.sigma_pec=150"]
    curves = sorted(build(config_of(*survey), "survey").load((3000, 18500)).curves, key=lambda curve: curve.z)
    z = np.array([curve.z for curve in curves])
    moduli = distance_modulus(z, z, 70.0, 0.3)
    rows = [(c.snid, c.snid, mu, _HOST_ERROR) for c, mu in zip(curves[:calibrators], moduli, strict=False)]
    write_csv(table := FOLDER / f"distances_{size}.csv", ["snid", "host", "mu", "mu_err"], rows)
    pairs = [(curves[s], curves[s - (s - calibrators) % 2]) for s in range(calibrators, calibrators + 8)]
    rows = [(curve.snid, first.snid, first.z, first.z, first.ra, first.dec) for curve, first in pairs]
    write_csv(hosts := FOLDER / f"hosts_{size}.csv", ["snid", "host", "z", "z_c", "ra", "dec"], rows)
    fixed = [f"priors.effects.cosmology.{key}" for key in ("w=-1", "omega_m=0.3")]
    model = ["effects=[cosmology,ladder,siblings,velocity_field]", f"priors.effects.ladder.distances={table}"]
    return [*survey, f"survey.overrides={hosts}", *model, *fixed, *options]


def pulls(count: str) -> None:
    """With the plain normal, and truths from the priors."""
    priors = {"tau": (0.1, 0.5), "sigma_0": (0.05, 0.15), "mu_R": (2, 4), "sigma_R": (0.1, 0.8)}
    priors |= {"effects.ladder.H0": (55, 85), "effects.velocity_field.fsigma8": (0.1, 1.0)}
    options = [f"priors.{name}='Uniform{ends}'" for name, ends in priors.items()]
    simulator, population = read_model(config_of(*own_mock(80, 10, *options, "priors.effects.velocity_field.modes=30")))
    estimator, found = Integrated(Summariser(simulator, population), population), dict[str, list[Pulls]]()
    with one_core(), seeded("benchmark"):
        for start in range(0, int(count), 4):
            ((data, unit, _),) = estimator.trials(simulator, 4)
            draws = estimator.global_draws(data, 512)
            values, truth = population.from_unit(draws.unit), population.from_unit(unit)
            for name in ("H0", "fsigma8", "sibling_correlation", "sigma_0", "M_offset"):
                found.setdefault(name, []).append(Pulls.of(values[name], draws.weight, truth[name]))
            joined = {name: Pulls.join(parts).summary(0.01) for name, parts in found.items()}
            cells = ("{} {mean:+.2f} ± {error:.2f}, {std:.2f}".format(name, **own) for name, own in joined.items())
            print(f"{start + 4} mocks: {'; '.join(cells)}", flush=True)


def nuts() -> None:
    options = own_mock(24, 6, "priors.effects.velocity_field.modes=8", "priors.R_V=3.0")
    exact = side.run_mcmc(*options, "mcmc.draws=1000", folder=FOLDER / "nuts").facts
    trained = side.train_run(*options, "logger=disabled", folder=FOLDER / "trained").facts["globals"]
    print(exact["sampler"])
    for name in ("H0", "M_offset", "sigma_0", "sibling_correlation"):
        own, true = trained[name], exact["globals"][name]
        print(f"{name}: {(own['mean'] - true['mean']) / true['std']:+.2f} σ, width {own['std'] / true['std']:.2f}")


def snana(*folders: str) -> None:
    """Modes of the plain normal, with the selection."""
    found = []
    for number, folder in enumerate(Path(name).resolve() for name in folders):
        head = fits.getdata(next((folder / "foundation").glob("*HEAD*")), 1)
        head = head[np.argsort(head["SIM_DLMU"])[:_CALIBRATORS]]
        measured = head["SIM_DLMU"] + np.random.default_rng(number).normal(0, _HOST_ERROR, len(head))
        rows = [(snid.strip(), "", mu, _HOST_ERROR) for snid, mu in zip(head["SNID"], measured, strict=True)]
        write_csv(table := FOLDER / f"{folder.name}.csv", ["snid", "host", "mu", "mu_err"], rows)
        model = MODEL.replace("effects=[cosmology,", "effects=[cosmology,ladder,").split()
        found.append(plain_mode(*model, samples(folder), f"priors.effects.ladder.distances={table}")["H0"])
        print(f"{folder.name}: H0 = {found[-1][0]:.2f} ± {found[-1][1]:.2f}", flush=True)
    means, errors = np.array(found).T
    print(f"mean H0 = {means.mean():.2f} ± {np.linalg.norm(errors) / len(errors):.2f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    {"pulls": pulls, "nuts": nuts, "snana": snana}[sys.argv[1]](*sys.argv[2:])
