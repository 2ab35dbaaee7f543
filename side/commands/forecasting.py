"""One job of side.forecast, and its result."""

import logging
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure
from omegaconf import DictConfig

from side.commands.launch import output_folder, overrides
from side.commands.unused import note_unused
from side.effects.contaminants import contaminants_of
from side.errors import SideError, integer
from side.files import write_json
from side.inference.forecast import expected_posterior
from side.inference.posterior import Posterior
from side.inference.redshifts.estimator import integrated
from side.report.corner import corner
from side.report.notebook import as_html
from side.report.style import save
from side.report.tables import Table, text_table
from side.runs.building import announce, plain, read_model
from side.runs.folder import claim, finish, record
from side.summaries.summariser import Summariser

log = logging.getLogger(__name__)
_VAGUE = 0.2
"""A global whose error is above this share of its prior's spread is far from normal, so its forecast is rough."""


@dataclass(frozen=True, repr=False)
class Forecast:
    """A planned survey's expected errors.

    Attributes:
        posterior: Draws of every free global from the expected posterior.
        truth: The values at which the survey was simulated.
        names: The globals that are no nuisances.
        rough: The globals that the survey hardly measures.
    """

    title: str
    posterior: Posterior
    truth: dict[str, float]
    names: list[str]
    rough: list[str]

    @property
    def errors(self) -> dict[str, float]:
        """Each global's expected standard deviation."""
        return {name: found["std"] for name, found in self.posterior.summary().items()}

    def plot(self) -> Figure:
        """A corner plot of the expected posterior."""
        return corner({"forecast": self.posterior.only(self.names)}, self.truth)

    def _table(self) -> Table:
        errors, note = self.errors, "rough: the survey says little of it"
        rows = [[k, f"{self.truth[k]:.4g}", f"{errors[k]:.3g}", note * (k in self.rough)] for k in self.names]
        return f"Forecast for {self.title}", ["parameter", "truth", "expected error", ""], rows

    def __repr__(self) -> str:
        caption, header, rows = self._table()
        return f"{caption}\n\n{text_table(header, rows)}"

    def _repr_html_(self) -> str:
        return as_html([self._table()], figures=[self.plot()])


def run_job(composed: DictConfig) -> Forecast:
    folder, config = output_folder(), plain(composed)
    surveys = None if config["surveys"] is None else integer("surveys", config["surveys"])
    if not config["mock"]["enabled"]:
        raise SideError("side.forecast simulates its survey. Leave out mock.enabled=false.")
    with claim(folder, "forecast", config):
        simulator, population = read_model(config)
        if contaminants_of(population) is not None:
            raise SideError(
                "effects=[contaminants] needs a trained classifier. Leave it out, or run side.train on a mock."
            )
        if not population.globals:
            raise SideError(
                "The priors fix every global parameter, so there is nothing to forecast. Free at least one."
            )
        survey = simulator.survey
        note_unused(config, survey, population)
        announce(survey)
        truth = {k: float((survey.truth or {}).get(k, usual)) for k, usual in population.typical().items()}
        for name, (low, high) in population.box.items():
            if not low < truth[name] < high:
                raise SideError(f"mock.truth.{name}={truth[name]:g} is not within its prior, {low:g} to {high:g}.")
        estimator = integrated(Summariser(simulator, population), population)
        posterior = expected_posterior(estimator, truth, surveys, config["seed"])
        names = [name for name in population.globals if name not in population.nuisance_globals]
        unit = estimator.resampled(posterior, 1000)
        rough = [k for k, own in zip(population.globals, unit.std(0) * 12**0.5, strict=True) if own > _VAGUE]
        found = Forecast(survey.describe(), posterior, truth, names, rough)
        record(folder, "forecast", config, overrides())
        facts: dict[str, Any] = {"globals": posterior.summary(), "errors": found.errors, "truth": truth, "rough": rough}
        write_json(folder / "forecast.json", facts)
        save(found.plot(), folder / "figures", "forecast")
        finish(folder)
    log.info("\n%r\n\nforecast.json and a figure are in %s", found, folder)
    return found
