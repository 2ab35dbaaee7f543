"""python -m side.validate: a trained run's coverage on fresh simulations, and calibrated confidence regions."""

import logging
import time
from typing import Any

from omegaconf import DictConfig

from side.commands.launch import launch, required_folder
from side.errors import integer
from side.files import read_json, write_arrays, write_json
from side.report.tables import validation_tables

log = logging.getLogger("side")


def validate(composed: DictConfig) -> None:
    from side.checks.validation import Region, Validator
    from side.commands.building import build, plain
    from side.report.coverage import calibration_plot, pp_plot
    from side.report.page import write_report
    from side.report.style import save
    from side.runs.run import load_run

    config, started = plain(composed), time.perf_counter()
    count, calibration, held_out = (
        integer(k, config[k], low) for k, low in (("simulations", 10), ("calibration", 0), ("held_out", 0))
    )
    run = load_run(required_folder(config, "run"))
    validator, figures = Validator(run.estimator, run.simulator, config["seed"]), run.folder / "figures"
    found: dict[str, Any] = {
        "simulations": count,
        "seed": config["seed"],
        "coverage": validator.coverage(count),
        "calibration": {},
    }
    regions: dict[str, Region] = {}
    if calibration:
        found["calibration"], regions = validator.calibrate(max(calibration, 10), held_out)
    for stale in [*figures.glob("calibration.*"), *run.folder.glob("regions.safetensors")]:
        stale.unlink()
    save(pp_plot(found["coverage"]), figures, "coverage")
    if regions:
        save(calibration_plot(regions), figures, "calibration")
        arrays = {
            f"{name}/{key}": getattr(region, key)
            for name, region in regions.items()
            for key in ("credibility", "required")
        }
        arrays |= {f"{name}/axis{i}": axis for name, region in regions.items() for i, axis in enumerate(region.axes)}
        write_arrays(run.folder / "regions.safetensors", arrays)

    failed = [name for name, result in found["coverage"].items() if not result["passed"]]
    found["warnings"] = [f"Coverage fails for {name}. Train with a larger training.budget." for name in failed]
    if count < 1000 or 0 < calibration < 10_000:
        found["warnings"].append("Too few simulations for a sharp test: use at least 1,000, and 10,000 to calibrate.")
    write_json(run.folder / "validation.json", found | {"seconds": time.perf_counter() - started})
    write_report(run.folder)
    tracker = build(run.config, "logger")
    with tracker.run(run.folder, read_json(run.folder / "run.json"), run.config):
        tracker.summarise(run.folder, {f"coverage/{k}": v["max_deviation"] for k, v in found["coverage"].items()})
    warnings = "".join(f"Warning: {warning}\n" for warning in found["warnings"])
    log.info("\n%s\n\n%svalidation.json and report.html are in %s", validation_tables(found), warnings, run.folder)


if __name__ == "__main__":
    launch("validate", validate)
