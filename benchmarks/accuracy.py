"""make bench-accuracy: full-size runs against NUTS and on fresh simulations.

    python -m benchmarks.accuracy [CASE ...]

Runs go to outputs/accuracy, where a finished one is used again. The figures go to accuracy.json there.
"""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

import side
from benchmarks.common import ROOT, environment, measured_by
from side.files import read_json
from side.inference.posterior import Posterior
from side.runs.folder import is_finished
from side.seeds import seeded

OUT = ROOT / "outputs" / "accuracy"


@dataclass(frozen=True)
class Case:
    """A training run: its model, its other overrides, what it is compared with, and side.validate's options.

    The reference is a file in tests/reference, or `nuts` for side.mcmc on the same model.
    """

    model: str
    options: str = ""
    reference: str | None = None
    validate: str | None = None


_PP = "simulations=2000 calibration=0"
CASES = {
    "csp": Case("survey=csp", reference="csp", validate=""),
    **{f"csp-seed{seed}": Case("survey=csp", f"seed={seed}", "csp") for seed in (1, 2)},
    **{f"csp-budget{budget}": Case("survey=csp", f"training.budget={budget}", "csp") for budget in (0.1, 0.3)},
    "csp-wide": Case("survey=csp", "network=wide", "csp"),
    "csp-paper": Case("survey=csp", "network=paper", "csp"),
    "csp-bd17": Case("survey=csp survey.zero_points=bd17", reference="csp_bd17"),
    "csp-75": Case(
        "survey=csp survey.exclude=[2005A,2006X,2006br,2006eq,2006os,2007S,2007bm,2008O,2008fp,2009I,2009P]",
        "training.budget=0.3",
    ),
    "foundation": Case("survey=foundation", reference="nuts"),
    **{f"lsst-{size}": Case(f"survey=lsst survey.size={size}", validate=_PP) for size in (100, 1000, 10_000)},
    "calibration": Case("experiment=calibration", reference="nuts", validate=_PP),
    "calibration-bd17": Case("experiment=calibration survey.zero_points=bd17"),
    "mass_split": Case("experiment=mass_split", reference="nuts", validate=_PP),
    "cosmology": Case("experiment=cosmology", validate=_PP),
}


def finished(command: str, name: str, options: str) -> Path:
    if not is_finished(OUT / name):
        subprocess.run(
            [sys.executable, "-m", f"side.{command}", *options.split(), f"hydra.run.dir={OUT / name}"], check=True
        )
    return OUT / name


def trained(name: str) -> Path:
    return finished("train", name, f"{CASES[name].model} {CASES[name].options} store.limit_gb=0")


def reference_of(name: str, case: Case) -> dict[str, Any]:
    """The globals' summaries, and [mean, deviation] of each local by SN."""
    if case.reference != "nuts":
        return json.loads((ROOT / "tests" / "reference" / f"{case.reference}.json").read_text())
    exact = Posterior.open(finished("mcmc", f"{name}-nuts", case.model))
    moments = {key: np.column_stack([draws.mean(0), draws.std(0)]) for key, draws in exact.locals.items()}
    return {
        "globals": exact.summary(),
        "locals": {k: dict(zip(exact.snids, v, strict=True)) for k, v in moments.items()},
    }


def global_shifts(found: dict[str, Any], exact: dict[str, Any]) -> dict[str, list[float]]:
    """[shift in the reference's deviations, ratio of widths] by name."""
    return {k: [(found[k]["mean"] - v["mean"]) / v["std"], found[k]["std"] / v["std"]] for k, v in exact.items()}


def local_shifts(posterior: Posterior, exact: dict[str, Any]) -> dict[str, list[float]]:
    found = {}
    for name, draws in posterior.locals.items():
        mean, deviation = np.array([exact[name][snid] for snid in posterior.snids]).T
        found[name] = [np.sqrt(np.mean(((draws.mean(0) - mean) / deviation) ** 2)), np.median(draws.std(0) / deviation)]
    return found


def bias(run: Any, count: int = 1024) -> dict[str, list[float]]:
    """The mean and the scatter of (posterior mean - truth) / posterior deviation, on mocks near the run's result."""
    estimator, pulls = run.estimator, []
    for data, unit, _ in estimator.trials(run.simulator, estimator.resampled(run.posterior, count), block=4):
        draws = estimator.global_draws(data, 2048)
        mean = (draws.weight[..., None] * draws.unit).sum(1)
        pulls.append((mean - unit) / (draws.weight[..., None] * (draws.unit - mean[:, None]) ** 2).sum(1).sqrt())
    pull = torch.cat(pulls).T
    return {name: [float(p.mean()), float(p.std())] for name, p in zip(estimator.population.globals, pull, strict=True)}


def model_recovery(run: Any, count: int = 24) -> dict[str, dict[str, float]]:
    """Mean ln Bayes factors against the full model, on mocks from each model's truncated prior."""
    population, found = run.estimator.population, {}
    for label, nested in {"full model": None, **population.restrictions}.items():
        given = population.from_unit(torch.rand(count, len(population.globals)))
        if nested is not None:
            given |= {name: given[other] for name, other in nested.ties.items()} | nested.pins
        models = [run.estimator.nested_models(flux) for flux in run.simulator(population.sample(count, given))]
        found[label] = {key: float(np.mean([m[key]["ln_bayes_factor"] for m in models])) for key in models[0]}
    return found


def measure(name: str) -> dict[str, Any]:
    if name == "csp-sbi":
        worker = environment("sbi", "sbi", on_top=True), Path(__file__).with_name("sbi_worker.py")
        found = measured_by(*worker, trained("csp-budget0.3"))
        return found | {"shifts": global_shifts(found["globals"], reference_of("csp", CASES["csp"])["globals"])}
    case = CASES[name]
    folder = trained(name)
    summary = read_json(folder / "summary.json")
    found = {key: summary[key] for key in ("globals", "truth", "models", "seconds", "peak_memory_gb")}
    if case.reference:
        exact = reference_of(name, case)
        found["shifts"] = global_shifts(summary["globals"], exact["globals"]) | local_shifts(
            Posterior.open(folder), exact["locals"]
        )
    if case.validate is not None:
        if not (folder / "validation.json").exists():
            subprocess.run([sys.executable, "-m", "side.validate", f"run={folder}", *case.validate.split()], check=True)
        found["pp"] = {
            key: value["max_deviation"] for key, value in read_json(folder / "validation.json")["coverage"].items()
        }
        with seeded("benchmark"):
            found["pulls"] = bias(run := side.load_run(folder))
            found |= {"model_recovery": model_recovery(run)} if name == "mass_split" else {}
    return found


def main(names: list[str]) -> None:
    every = [*CASES, "csp-sbi"]
    if unknown := set(names) - set(every):
        sys.exit(f"Unknown cases: {', '.join(unknown)}. Choose from: {', '.join(every)}")
    for name in names or every:
        found, path = measure(name), OUT / "accuracy.json"
        earlier = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps(earlier | {name: found}, indent=1, default=float))
        for key in ("shifts", "pp", "pulls"):
            if key in found:
                print(name, key, "; ".join(f"{k} {np.round(np.array(v, float), 3)}" for k, v in found[key].items()))


if __name__ == "__main__":
    main(sys.argv[1:])
