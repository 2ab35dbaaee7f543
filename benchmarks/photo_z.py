"""python -m benchmarks.photo_z CASE ...: inferred redshifts on pure mocks from another code, and on side's own.

    snana FOLDER ...   Ωm with the hosts' redshifts and with the true ones, for the same SNe. Each FOLDER is one of
                       `benchmarks.snana_mock`'s, with DES's and PS1MD's redshifts replaced by photometric ones, and the
                       truth in SIM_REDSHIFT_HELIO. It compares the modes of the plain normal's posteriors.
    whole FOLDER       A whole run on one such mock.
    step [FOLDER]      The posterior's shift when the step between the nodes is halved, on one such mock or else on
                       experiment=lsst_photometric.
    pulls COUNT        Pulls on fresh mocks of experiment=lsst_photometric, with fewer objects.
    scale SIZE         The time and memory of a whole run of that experiment.

Runs go to outputs/photo_z, where a finished one is used again. Arguments with an equals sign go to side.train.
"""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from astropy.table import Table

import side
from benchmarks import snana_mock
from benchmarks.common import ROOT, config_of
from side.checks.pulls import Pulls
from side.checks.reliability import reliability
from side.files import read_csv, read_json
from side.inference.centring import mode, with_selection
from side.inference.integrated import Integrated
from side.inference.redshifts.estimator import WithRedshifts, integrated
from side.report.redshifts import agreement
from side.runs.building import build, read_model
from side.runs.folder import is_finished
from side.sampling.importance import weighted_draws
from side.sampling.laplace import laplace
from side.sampling.narrowing import Narrowing
from side.sampling.sampler import sample
from side.sampling.target import Draws, effective_size
from side.seeds import seeded
from side.simulator import bind
from side.summaries.summariser import Summariser
from side.survey import Survey
from side.training.classifier import with_classifier

OUT = ROOT / "outputs" / "photo_z"
SNANA = snana_mock.MODEL.replace("0.6]", "3]").replace("sed]", "sed,photo_z]").split()
"""No cut is made on the hosts' redshifts."""


def trained(name: str, arguments: list[str]) -> Path:
    if not is_finished(folder := OUT / name):
        subprocess.run(
            [sys.executable, "-m", "side.train", *arguments, f"hydra.run.dir={folder}"], check=True, cwd=ROOT
        )
    summary = read_json(folder / "summary.json")
    print({key: summary[key] for key in ("seconds", "peak_memory_gb", "sampler")})
    return folder


def _centred(simulator: Any, population: Any) -> tuple[Integrated, dict[str, tuple[float, float]]]:
    flux = simulator.survey.points("flux")
    estimator = with_selection(integrated(Summariser(simulator, population), population), flux, 0)
    return estimator, mode(estimator, flux)


def true_redshifts(folder: Path, survey: Survey) -> np.ndarray:
    heads = [(path.parent.name[:3], Table.read(path)) for path in folder.glob("*/*HEAD*")]
    known = {(name, str(row["SNID"]).strip()): row["SIM_REDSHIFT_HELIO"] for name, head in heads for row in head}
    return np.array([known[c.sample[:3], c.snid.removeprefix(f"{c.sample}_")] for c in survey.curves], dtype=float)


def snana(folders: list[str], options: list[str]) -> None:
    means = []
    for folder in map(Path, folders):
        config = config_of(*SNANA, snana_mock.samples(folder.resolve()), *options)
        simulator, population = read_model(config)
        (estimator, inferred), survey = _centred(simulator, population), simulator.survey
        assert isinstance(estimator, WithRedshifts)
        unit = population.to_unit({name: torch.tensor([value]) for name, (value, _) in inferred.items()})
        found, true = (
            estimator.redshifts(estimator.observe(survey.points("flux")), unit),
            true_redshifts(folder, survey),
        )
        print(
            folder.name, agreement(np.stack([found.mean, found.std])[:, survey.photometric], true[survey.photometric])
        )

        # The same points of the same SNe, each with its true redshift as its only node.
        curves = [
            replace(c.at_redshift(z), z_nodes=[z]) if c.photometric else c
            for c, z in zip(survey.curves, true, strict=True)
        ]
        simulator, population = bind(simulator.settings, build(config, "priors"), replace(survey, curves=tuple(curves)))
        estimator = with_selection(Integrated(Summariser(simulator, population), population), survey.points("flux"), 0)
        known = mode(estimator, survey.points("flux"))
        means.append([inferred["omega_m"][0], known["omega_m"][0]])
        print(
            f"  Ωm inferred {inferred['omega_m']}, known {known['omega_m']}, bias {inferred['photo_z_bias']}",
            flush=True,
        )
    print("mean Ωm with inferred and with true redshifts:", np.mean(means, 0))


def whole(folders: list[str], options: list[str]) -> None:
    source = Path(folders[0])
    folder = trained(source.name, [*SNANA, snana_mock.samples(source.resolve()), "logger=disabled", *options])
    survey, rows = Survey.open(folder / "survey.safetensors"), read_csv(folder / "supernovae.csv")
    found = np.array([[float(row[key]) for row in rows] for key in ("z_mean", "z_std")])[:, survey.photometric]
    print(agreement(found, true_redshifts(source, survey)[survey.photometric]))
    print(read_json(folder / "summary.json")["globals"]["omega_m"])


def step(folders: list[str], options: list[str]) -> None:
    """The shift of each posterior mean, by weighting the same draws with both likelihoods.

    Two searches for the mode would differ by as much as the shift that is looked for.
    """
    model = [*SNANA, snana_mock.samples(Path(folders[0]).resolve())] if folders else ["experiment=lsst_photometric"]
    config = config_of(*model, *options)
    simulator, population = read_model(config)
    flux, halved = simulator.survey.points("flux"), config["priors"]["effects"]["photo_z"]["step"] / 2
    usual = integrated(Summariser(simulator, population), population)
    with TemporaryDirectory() as folder:
        usual = with_classifier(usual, Path(folder), 1, 0)
    usual = with_selection(usual, flux, 0)
    model = read_model(config_of(*model, *options, f"priors.effects.photo_z.step={halved}"))
    summariser = Summariser(*model)
    selection = usual.selection and replace(usual.selection, summariser=summariser, population=model[1])
    finer = integrated(summariser, model[1], None, {}, selection, usual.classifier)
    print(f"{usual.cost} and {finer.cost} nodes")

    first, second = (own.likelihood(own.observe(flux)) for own in (usual, finer))
    with seeded("benchmark"):
        unit = sample(usual.target(usual.observe(flux)), 2048, 400, usual.first_guess, costly=True).unit
    change, values = (second(unit) - first(unit))[0], population.from_unit(unit[0])
    shifts = {name: float((change.softmax(0) @ own - own.mean()) / own.std()) for name, own in values.items()}
    print(f"ln r changes with a deviation of {change.std():.3f}, which bounds every shift in σ to first order")
    print({name: round(shifts[name], 3) for name in sorted(shifts, key=lambda name: -abs(shifts[name]))})


def _weighted(estimator: Integrated, data: Any) -> Draws:
    """Importance sampling alone. Its noise widens the pulls a little, but the chains would take most of the time."""
    target = estimator.target(data)
    narrowing = Narrowing.on(target, first := laplace(target, estimator.first_guess))
    draws = weighted_draws(narrowing.apply(target), 768, narrowing.carry(first))
    return draws._replace(unit=narrowing.to_prior(draws.unit)[0])


def pulls(counts: list[str], options: list[str]) -> None:
    run = side.load_run(
        trained("pulls", ["experiment=lsst_photometric", "survey.size=80", "logger=disabled", *options])
    )
    estimator, found, classes, sizes = run.estimator.truncated(), dict[str, list[Pulls]](), [], []
    with seeded("benchmark"):
        for number, (data, unit, local) in enumerate(estimator.trials(run.simulator, int(counts[0]), 1), 1):
            draws, truth = _weighted(estimator, data), estimator.population.from_unit(unit)
            for name, values in estimator.population.from_unit(draws.unit).items():
                found.setdefault(name, []).append(Pulls.of(values, draws.weight, truth[name]))
            classes.append(torch.stack([estimator.normal_chance(data, draws), local[..., 0].isfinite()]).flatten(1))  # type: ignore[list-item]
            sizes.append(float(effective_size(draws.weight)))
            if number % 10 == 0:
                own = {k: Pulls.join(v).summary(0.01) for k, v in found.items() if not k.startswith("z_density")}
                print(number, {k: "{mean:+.2f} ± {error:.2f}, {std:.2f}".format(**v) for k, v in own.items()})
                print(
                    f"{np.median(sizes):.0f} effective draws", reliability(*torch.cat(classes, 1).numpy()), flush=True
                )


def scale(sizes: list[str], options: list[str]) -> None:
    model = ["experiment=lsst_photometric", f"survey.size={sizes[0]}", "logger=disabled", "store.limit_gb=0"]
    trained(f"scale-{sizes[0]}", [*model, *options])


if __name__ == "__main__":
    cases = {case.__name__: case for case in (snana, whole, step, pulls, scale)}
    cases[sys.argv[1]](
        [word for word in sys.argv[2:] if "=" not in word], [word for word in sys.argv[2:] if "=" in word]
    )
