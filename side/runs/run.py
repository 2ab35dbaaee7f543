"""A finished training run, for use from Python."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from side.checks.bounds import result_warnings
from side.checks.cadence import match_cadence
from side.errors import SideError
from side.files import read_json, reading
from side.inference.centring import centred
from side.inference.integrated import Integrated
from side.inference.interface import RatioEstimator
from side.inference.posterior import Posterior
from side.inference.redshifts.estimator import WithRedshifts
from side.priors import Population
from side.runs.building import build, open_model, stored_config
from side.runs.estimators import open_estimator
from side.runs.folder import RUN_BLOCKS, is_finished, read_config
from side.sampling.report import SamplerReport
from side.simulator import SurveySimulator
from side.survey import Files, Source, Survey
from side.threads import one_core
from side.training.diagnostics import Diagnostics

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """A trained estimator, with the survey and model that it was trained for. `load_run` makes one.

    Attributes:
        population: The priors before truncation.
        diagnostics: The estimator's measured `bias`, and the `warnings` that go with all of its results.
    """

    folder: Path
    config: dict[str, Any]
    simulator: SurveySimulator
    population: Population
    estimator: RatioEstimator
    diagnostics: Diagnostics = Diagnostics()

    @property
    def survey(self) -> Survey:
        return self.simulator.survey

    @property
    def posterior(self) -> Posterior:
        """The stored posterior of the run's own data."""
        with reading(self.folder / "summary.json"):
            summary = read_json(self.folder / "summary.json")
            warnings = list(dict.fromkeys(summary["warnings"] + self.diagnostics.warnings))
            sampler = SamplerReport(**summary["sampler"]) if "sampler" in summary else None
        return replace(Posterior.open(self.folder, warnings), sampler=sampler)

    def centred_on(self, flux: np.ndarray, seed: int = 0) -> "Run":
        """The same run, with its selection simulated and its offsets linearised around the posterior of other
        fluxes."""
        if not isinstance(self.estimator, Integrated) or np.array_equal(flux, self.survey.points("flux")):
            return self
        if not isinstance(self.estimator, WithRedshifts):
            return replace(self, estimator=centred(self.estimator, flux, seed))
        moved = self.estimator.on(self.survey.with_points(flux=np.asarray(flux, dtype=float)))
        return replace(self, simulator=moved.summariser.simulator, estimator=centred(moved, flux, seed))

    def read(self, path: str | Path, **options: Any) -> Survey:
        """Other light curves, read with the run's cuts and bands. `options` replace those of `side.survey.Source`."""
        own = {key: value for key, value in self.config["survey"].items() if key in Source.__dataclass_fields__}
        own.pop("selection", None)  # the estimator holds it
        own |= {"name": Path(path).name, "like": self.survey} | options
        return Files(path=path, **own).load(self.simulator.settings.model.wavelength_range)

    def infer(self, data: Survey | np.ndarray, local_draws: int = 2000, seed: int = 0, warn: bool = True) -> Posterior:
        """The posterior of other photometry on the run's cadence.

        Args:
            data: A survey, or FLUXCAL in the order of `survey.points("flux")`.
            local_draws: 0 gives the globals alone, which is much faster.
            warn: Log the posterior's warnings as well as listing them in it.
        """
        flux, warnings = data, list[str]()
        if isinstance(data, Survey):
            matched, warnings = match_cadence(self.survey, data)
            flux = matched.points("flux")
        flux = np.asarray(flux, dtype=float)
        if flux.shape != self.survey.owner.shape or not np.isfinite(flux).all():
            raise SideError(
                f"The run takes {len(self.survey.owner)} finite fluxes, not an array of shape {flux.shape}."
            )
        with one_core():
            estimator = self.centred_on(flux, seed).estimator
            posterior = estimator.posterior(flux, 32768 if local_draws else 8192, local_draws, seed)
            warnings += result_warnings(estimator, self.diagnostics, flux, posterior)
        for warning in warnings if warn else ():
            log.warning("Warning: %s", warning)
        return replace(posterior, warnings=warnings)


def load_run(folder: str | Path, trust: bool = False) -> Run:
    """Open a finished run of side.train.

    Args:
        trust: Build whatever its config.yaml names. Otherwise only side's classes and your own, each in its place.
    """
    folder = Path(folder).expanduser()
    config = read_config(folder, "train", RUN_BLOCKS, trust)
    if not is_finished(folder):
        raise SideError(f"The run in {folder} has not finished. Continue it: python -m side.train resume={folder}")
    simulator, population = open_model(folder, config)
    with stored_config(folder):
        architecture = build(config, "network")
    with reading(folder / "network.safetensors"):
        estimator = open_estimator(folder, architecture, simulator, population)
    return Run(folder, config, simulator, population, estimator, Diagnostics.open(folder))
