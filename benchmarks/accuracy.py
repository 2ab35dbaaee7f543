"""make bench-accuracy: full-size runs against NUTS and on fresh simulations.

    python -m benchmarks.accuracy [CASE ...]

Runs go to outputs/accuracy, where a finished one is used again. The figures go to accuracy.json there.
"""

import json
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import classes, pantheon, pulls
from benchmarks.common import ROOT
from side.files import read_json
from side.inference.posterior import Posterior
from side.report.coverage import reliability_plot
from side.report.style import save
from side.runs.folder import is_finished

OUT = ROOT / "outputs" / "accuracy"


@dataclass(frozen=True)
class Case:
    """A training run: its model, its other overrides, and what is measured of it.

    Attributes:
        reference: A file in tests/reference, or `nuts` for side.mcmc on the same model with the options `nuts`.
        validate: side.validate's options.
        mocks: How many to measure pulls on, beside the plain normal's.
        unseen: How many to make with contaminants that it was not taught, and as many with none.
        refits: side.refit's options, by the name of each variation.
    """

    model: str
    options: str = ""
    reference: str | None = None
    nuts: str = ""
    validate: str | None = None
    mocks: int = 0
    unseen: int = 0
    refits: dict[str, str] = field(default_factory=dict)


_FAINT = (
    "survey=lsst survey.size=100 survey.z_range=[0.3,0.55] survey.first_phase=[-10,5] priors.delta_t=Uniform(-7.5,7.5)"
    " survey.visits={g_LSST:[23.9,12],r_LSST:[23.9,12],i_LSST:[23.5,12],z_LSST:[23.1,12],y_LSST:[22.2,16]}"
)
_SELECTED = (
    "survey=lsst survey.size=1000 survey.z_range=[0.03,0.45] effects=[cosmology] priors.effects.cosmology.w=-1"
    " survey.visits={g_LSST:[25,14],r_LSST:[25,7],i_LSST:[24.6,10],z_LSST:[24.2,12],y_LSST:[23.3,16]}"
)
_BRIGHTER = (
    "effects=[contaminants] priors.effects.contaminants.shares=null priors.effects.contaminants.luminosities=dust_free"
)
_IMPURE = f"{_BRIGHTER} priors.effects.contaminants.templates=[" + ",".join(classes.TAUGHT) + "]"


def _without(*effects: str) -> str:
    """The options that refit experiment=pantheon_cosmology without some of its effects."""
    every = ["cosmology", "mass_step", "calibration", "lensing", "sed", "flux_errors", "stretch", "drift"]
    covariance = " priors.effects.calibration.covariance=pantheon" * ("calibration" not in effects)
    return f"effects=[{','.join(e for e in every if e not in effects)}] priors.effects.cosmology.w=-1{covariance}"


CASES = {
    "csp": Case("survey=csp", reference="csp", validate=""),
    **{f"csp-seed{seed}": Case("survey=csp", f"seed={seed}", "csp") for seed in (1, 2)},
    **{f"csp-{network}": Case("survey=csp", f"network={network}", "csp") for network in ("wide", "additive", "paper")},
    "csp-bd17": Case("survey=csp survey.zero_points=bd17", reference="csp_bd17"),
    "foundation": Case("survey=foundation", reference="nuts", nuts="mcmc.draws=1000"),
    "calibration": Case("experiment=calibration", reference="nuts", nuts="mcmc.draws=1200", validate=""),
    "mass_split": Case("experiment=mass_split", reference="nuts"),
    "cosmology": Case("experiment=cosmology survey.size=40", reference="nuts"),
    "pantheon": Case("experiment=pantheon"),
    "faint": Case(_FAINT, mocks=600),
    "outliers": Case(
        "survey=lsst survey.size=100 simulator.instrument._target_=benchmarks.instruments.Outliers", mocks=600
    ),
    "limit-measured": Case(_SELECTED + " survey.selection={band:r,limit:22,width:0.15}", mocks=400),
    "limit-true": Case(_SELECTED + " survey.selection=des", mocks=400),
    "pantheon_cosmology": Case(
        "experiment=pantheon_cosmology",
        refits={"published-sed": _without("sed"), "no-drift": _without("stretch", "drift")},
    ),
    "pantheon-w": Case("experiment=pantheon_cosmology priors.effects.cosmology.w=Uniform(-2,0)"),
    "dr3": Case(
        "survey=csp_mock mock.enabled=false survey.exact_redshifts=false survey.peaks=auto"
        " survey.sigma_pec=150 survey.exclude_bands=[u_CSP,g_CSP] " + _BRIGHTER
    ),
    "impure": Case(f"survey=lsst survey.size=400 {_IMPURE}", unseen=12),
    "impure-faint": Case(f"{_FAINT} {_BRIGHTER}", mocks=600),
    "lsst-10000": Case("survey=lsst survey.size=10000"),
    "lsst-100000": Case("survey=lsst survey.size=100000"),
}


def finished(command: str, name: str, options: str) -> Path:
    if not is_finished(OUT / name):
        subprocess.run(
            [sys.executable, "-m", f"side.{command}", *options.split(), f"hydra.run.dir={OUT / name}"],
            check=True,
            cwd=ROOT,
        )
    return OUT / name


def trained(name: str) -> Path:
    return finished("train", name, f"{CASES[name].model} {CASES[name].options} store.limit_gb=0")


def reference_of(name: str, case: Case) -> dict[str, Any]:
    """The globals' summaries, and [mean, deviation] of each local by SN."""
    if case.reference != "nuts":
        return json.loads((ROOT / "tests" / "reference" / f"{case.reference}.json").read_text())
    exact = Posterior.open(finished("mcmc", f"{name}-nuts", f"{case.model} {case.nuts}"))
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


def measure(name: str) -> dict[str, Any]:
    case = CASES[name]
    folder = trained(name)
    summary = read_json(folder / "summary.json")
    found = {key: summary[key] for key in ("globals", "truth", "models", "bias", "seconds", "peak_memory_gb")}
    if case.reference:
        exact = reference_of(name, case)
        found["shifts"] = global_shifts(summary["globals"], exact["globals"]) | local_shifts(
            Posterior.open(folder), exact["locals"]
        )
    if case.validate is not None:
        if not (folder / "validation.json").exists():
            subprocess.run([sys.executable, "-m", "side.validate", f"run={folder}", *case.validate.split()], check=True)
        checked = read_json(folder / "validation.json")
        found["pp"] = {key: [value["max_deviation"], value["band"]] for key, value in checked["coverage"].items()}
        found["pulls"] = {key: [own["mean"], own["error"], own["std"]] for key, own in checked["pulls"].items()}
    if name == "pantheon":
        found["distances"] = pantheon.measure(folder, OUT / "pantheon_distances.png")
    for label, options in case.refits.items():
        refit = read_json(finished("refit", f"{name}-{label}", f"run={folder} {options}") / "summary.json")["globals"]
        found.setdefault("refits", {})[label] = [refit["omega_m"]["mean"], refit["omega_m"]["std"]]
    found |= classes.measure(folder, case.unseen) if case.unseen else {}
    found |= pulls.measure(folder, case.mocks) if case.mocks else {}
    if "classes" in found:
        save(reliability_plot({name: found["classes"]}), OUT, f"{name}-reliability")
    return found


def main(names: list[str]) -> None:
    every = list(CASES)
    if unknown := set(names) - set(every):
        sys.exit(f"Unknown cases: {', '.join(unknown)}. Choose from: {', '.join(every)}")
    for name in names or every:
        found, path = measure(name), OUT / "accuracy.json"
        earlier = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps(earlier | {name: found}, indent=1, default=float))
        for key in ("shifts", "pp", "pulls", "plain", "ignored", "trained", "held out", "pure", "refits", "distances"):
            if key in found:
                print(name, key, "; ".join(f"{k} {np.round(np.array(v, float), 3)}" for k, v in found[key].items()))


if __name__ == "__main__":
    main(sys.argv[1:])
