"""A finished folder's results, for use from Python: its tables, its figures, and what a paper needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from side.errors import SideError
from side.files import read_csv, read_json, reading
from side.inference.posterior import Posterior
from side.priors import Population
from side.priors.parameters import PARAMETERS
from side.report import tables
from side.report.corner import corner
from side.report.fits import residual_trends
from side.report.latex import escape, results_latex
from side.report.methods import bibliography, methods_text
from side.report.notebook import as_html
from side.report.style import stamped
from side.runs.building import open_parts
from side.runs.folder import MODEL_BLOCKS, check_run, is_finished, read_config
from side.sampling.chains import CHAINS
from side.sampling.report import SamplerReport
from side.simulator import Simulator
from side.simulator.simulator import bind_priors
from side.survey import Survey

_WITH_POSTERIORS = ("train", "refit", "distances", "infer", "mcmc")
_TEXT = ("snid", "survey", "band")


@dataclass(frozen=True, repr=False)
class Result:
    """The posterior that a command left in its folder. A `Run` is one, with its estimator as well."""

    folder: Path
    config: dict[str, Any]

    @cached_property
    def _parts(self) -> tuple[Simulator, Population, Survey]:
        settings, priors, survey = open_parts(self.folder, self.config)
        return settings, bind_priors(settings, priors, survey), survey

    def model(self) -> tuple[Simulator, Population]:
        """The run's simulator as it was configured, and its priors."""
        return self._parts[:2]

    @property
    def survey(self) -> Survey:
        """The light curves that were analysed."""
        return self._parts[2]

    @property
    def facts(self) -> dict[str, Any]:
        """The content of summary.json."""
        return read_json(self.folder / "summary.json")

    def _further_warnings(self) -> list[str]:
        return []

    @property
    def posterior(self) -> Posterior:
        """The stored posterior of its own data."""
        with reading(self.folder / "summary.json"):
            summary = self.facts
            warnings = list(dict.fromkeys(summary["warnings"] + self._further_warnings()))
            sampler = SamplerReport(**summary["sampler"]) if "sampler" in summary else None
        return replace(Posterior.open(self.folder, warnings), sampler=sampler)

    def _table(self, name: str) -> Table:
        if not (path := self.folder / f"{name}.csv").exists():
            raise SideError(f"{self.folder} has no {path.name}. For a run of an earlier release, side.refit makes one.")
        rows = read_csv(path, text=_TEXT)
        return Table({key: np.array([row[key] for row in rows], str if key in _TEXT else float) for key in rows[0]})

    def supernovae(self) -> Table:
        """supernovae.csv, with a row for each SN."""
        return self._table("supernovae")

    def points(self) -> Table:
        """points.csv, with a row for each point and its fitted flux."""
        return self._table("points")

    def plot(self, parameters: Sequence[str] | None = None) -> Figure:
        """A corner plot of some globals. By default, those that are no nuisances."""
        summary = self.facts
        shown = self.posterior.only(tables.science_names(summary) if parameters is None else parameters)
        return stamped(corner({"posterior": shown}, summary["truth"], self.model()[1]), summary.get("blind", False))

    def plot_residuals(self) -> Figure:
        """The light curves' residuals against phase, rest wavelength and redshift."""
        return residual_trends({name: np.asarray(column) for name, column in self.points().items()})

    def latex(self, parameters: Sequence[str] | None = None) -> str:
        """A LaTeX table of some globals with their priors. By default, those that are no nuisances."""
        return results_latex(self.facts, self.model()[1], parameters)

    def methods(self) -> str:
        """A paragraph in LaTeX that states what this run did. It cites with natbib's commands."""
        return methods_text(self.folder, self.config, *self.model(), self.survey)

    def bibtex(self) -> str:
        """The BibTeX of the model, the data, the calibration and the method, as `methods` cites them."""
        return bibliography(self.methods())

    def to_arviz(self) -> Any:
        """The globals as ArviZ's data, in their chains. Weighted draws are resampled into one chain of equal ones."""
        arviz, posterior = _optional("arviz"), self.posterior
        if posterior.sampler is None or posterior.sampler.r_hat is None:
            draws = {k: v[None] for k, v in posterior.sample(int(posterior.effective_size)).items()}
        elif checks := self.facts.get("diagnostics"):
            draws = {name: own.reshape(checks["chains"], -1) for name, own in posterior.globals.items()}
        else:
            draws = {name: own.reshape(-1, CHAINS).T for name, own in posterior.globals.items()}
        return arviz.convert_to_inference_data(draws)

    def to_getdist(self) -> Any:
        """The globals as GetDist's `MCSamples`, with their weights, symbols and the priors' bounds."""
        getdist, posterior, population = _optional("getdist"), self.posterior, self.model()[1]
        names = {name: "".join(c if c.isalnum() else "_" for c in name) for name in posterior.globals}
        labels = [PARAMETERS[k].symbol if k in PARAMETERS else rf"\mathrm{{{escape(names[k])}}}" for k in names]
        ends = {names[k]: [e if np.isfinite(e) else None for e in population.limits(k, whole=True)] for k in names}
        return getdist.MCSamples(
            samples=np.column_stack(list(posterior.globals.values())),
            weights=posterior.weights,
            names=list(names.values()),
            labels=labels,
            ranges=ends,
            sampler="mcmc" if posterior.sampler and posterior.sampler.r_hat else "uncorrelated",
            label=self.survey.name + " BLIND" * self.facts.get("blind", False),
        )

    def __repr__(self) -> str:
        return f"{tables.results_table(self.facts)}\n\nThe results are in {self.folder}"

    def _repr_html_(self) -> str:
        summary, posterior = self.facts, self.posterior
        notes = [note(summary) for note in (tables.title, tables.blind_note, tables.sampler_note, tables.prior_note)]
        shown = [("\n".join(filter(None, notes)), *tables.result_rows(summary)), *tables.model_tables(summary)]
        return as_html(shown, posterior.warnings, [self.plot()] if posterior.globals else [])


def _optional(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise SideError(f'This needs {name}. Run pip install "side[export]".') from None


def open_result(folder: str | Path, trust: bool = False) -> Result:
    """Open the folder of any finished command that gives a posterior. `trust` is as in `side.load_run`."""
    folder = Path(folder).expanduser()
    if (command := check_run(folder)) not in _WITH_POSTERIORS:
        raise SideError(f"{folder} is a run of side.{command}, which gives no posterior. Give one of side.train.")
    if not is_finished(folder):
        raise SideError(f"The run in {folder} has not finished. Run its command again.")
    return Result(folder, read_config(folder, None, (*MODEL_BLOCKS, "survey"), trust))
