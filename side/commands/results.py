"""The last stage of side.train, side.infer and side.mcmc: checks, files, figures and the closing table."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from side.checks.misfit import check_fit
from side.files import read_json
from side.inference.nested import sensitivity
from side.inference.posterior import Posterior
from side.legacy.estimator import Estimator
from side.priors import Population
from side.report.corner import corner
from side.report.page import write_report
from side.report.style import save
from side.report.tables import results_table
from side.simulator import SurveySimulator

log = logging.getLogger(__name__)


def write_results(
    folder: Path,
    config: Mapping[str, Any],
    posterior: Posterior,
    simulator: SurveySimulator,
    population: Population,
    facts: Mapping[str, Any],
    estimator: Estimator | None = None,
) -> None:
    """Check the fit, and write every result file."""
    survey = simulator.survey
    log.info("Checking how well the model fits")
    misfit = check_fit(simulator, population, posterior, estimator, config["false_alarm"], config["seed"])
    misfit.save(folder)
    posterior = replace(posterior, warnings=[*posterior.warnings, *misfit.warnings, *survey.journal.warnings])
    truth = {name: float(value) for name, value in (survey.truth or {}).items() if name in posterior.globals}
    about = {"name": survey.name, "mock": bool(survey.truth), "supernovae": len(survey), "points": len(survey.owner)}
    about["left_out"] = survey.journal.cuts()
    more: dict[str, Any] = {
        "survey": about,
        "truth": truth or None,
        "fixed": population.fixed,
        "misfit": misfit.summary(),
    }
    more["sensitivity"] = sensitivity(posterior, population.direct)
    posterior.save(folder, {**facts, **more, "seed": config["seed"]})
    label = "NUTS" if estimator is None else "posterior"
    if posterior.globals:
        save(corner({label: posterior}, truth, population), folder / "figures", "posterior")
    write_report(folder)


def show_results(folder: Path) -> None:
    summary = read_json(folder / "summary.json")
    warnings = "".join(f"Warning: {warning}\n" for warning in summary["warnings"])
    log.info("\n%s\n%s\n\nThe results are in %s\nOpen report.html there.", warnings, results_table(summary), folder)
