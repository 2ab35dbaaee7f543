"""python -m side.validate: a trained run's pulls and coverage on fresh simulations, and confidence regions."""

import logging
import time
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from side.commands.launch import launch, required_folder
from side.errors import integer, number
from side.files import read_json, write_arrays, write_json
from side.report.tables import validation_tables

if TYPE_CHECKING:
    from side.checks.validation import Validator

log = logging.getLogger("side")
_UNCONVERGED = 0.1
"""The share of the trials that may fail the sampler's checks. A trial has few draws, so some do by chance."""


def _announce(validator: "Validator", surveys: int) -> None:
    """Time a few trials, and say how long all of them will take."""
    sample, started = min(max(4096 // validator.estimator.population.size, 1), 48, surveys), time.perf_counter()
    validator.examine(sample)
    minutes = (time.perf_counter() - started) * surveys / sample / 60
    log.info("%s surveys are to be analysed, which should take about %.0f min.", f"{surveys:,}", max(minutes, 1))


def validate(composed: DictConfig) -> None:
    from side.checks.reliability import reliability
    from side.checks.validation import Region, Validator
    from side.checks.verdict import verdict
    from side.report.coverage import calibration_plot, pp_plot, pull_plot, reliability_plot
    from side.report.page import write_report
    from side.report.style import save
    from side.runs.building import build, plain
    from side.runs.folder import check_run
    from side.runs.run import load_run
    from side.threads import one_core

    config, started = plain(composed), time.perf_counter()
    count, held_out = integer("simulations", config["simulations"], 10), integer("held_out", config["held_out"], 0)
    near = count // 3 if config["near"] is None else integer("near", config["near"], 0)
    calibration = None if config["calibration"] is None else integer("calibration", config["calibration"], 0)
    false_alarm = number("false_alarm", config["false_alarm"], 1e-6, 0.5)
    check_run(folder := required_folder(config, "run"), "train")  # a refit has no box to draw its truths from
    run = load_run(folder, composed.trust)
    validator, figures = Validator(run.estimator, run.simulator, config["seed"]), run.folder / "figures"
    regions: dict[str, Region] = {}
    posterior = run.posterior
    write_report(run.folder)  # a damaged file shows now, and not after the simulations
    with one_core():
        checks = 0 if calibration == 0 else 3 * held_out * len(validator.groups)
        _announce(validator, count + near + (calibration or 0) + checks)
        box = validator.examine(count, label="Over the box")
        nearby = validator.examine(max(near, 10), posterior, "Near the result") if near else None
        found = {"simulations": count, "seed": config["seed"], "calibration": {}, **verdict(box, nearby, false_alarm)}
        if box.classes is not None:
            found["classes"] = reliability(*box.classes.numpy())
        if calibration != 0:
            found["calibration"], regions = validator.calibrate(calibration or 0, held_out, box.cases)
    for stale in [*figures.glob("calibration.*"), *run.folder.glob("regions.safetensors")]:
        stale.unlink()
    save(pp_plot(found["coverage"]), figures, "coverage")
    save(pull_plot(found), figures, "pulls")
    if "classes" in found:
        save(reliability_plot({"fresh simulations": found["classes"]}), figures, "reliability")
    if regions:
        save(calibration_plot(regions), figures, "calibration")
        arrays = {
            f"{name}/{key}": getattr(region, key)
            for name, region in regions.items()
            for key in ("credibility", "required")
        }
        arrays |= {f"{name}/axis{i}": axis for name, region in regions.items() for i, axis in enumerate(region.axes)}
        write_arrays(run.folder / "regions.safetensors", arrays)

    found["warnings"] = list(found["failures"])
    if found["sampler"]["unconverged"] > _UNCONVERGED * found["sampler"]["trials"]:
        found["warnings"].append(
            "The sampler did not converge in {unconverged} of {trials} trials, so a failure may be the sampler's and"
            " not the network's.".format(**found["sampler"])
        )
    if count < 1000:
        found["warnings"].append("Too few simulations for a sharp test: use at least 1,000.")
    write_json(run.folder / "validation.json", found | {"seconds": time.perf_counter() - started})
    write_report(run.folder)
    tracker = build(run.config, "logger")
    with tracker.run(run.folder, read_json(run.folder / "run.json"), run.config):
        facts = {f"coverage/{name}": own["max_deviation"] for name, own in found["coverage"].items()}
        facts |= {f"pulls/{name}/{key}": own[key] for name, own in found["pulls"].items() for key in ("mean", "std")}
        warnings = read_json(run.folder / "summary.json")["warnings"] + found["warnings"]
        tracker.summarise(run.folder, facts | {"warnings": warnings})
    lines = "".join(f"Warning: {warning}\n" for warning in found["warnings"])
    log.info("\n%s\n\n%svalidation.json and report.html are in %s", validation_tables(found), lines, run.folder)


if __name__ == "__main__":
    launch("validate", validate)
