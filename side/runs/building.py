"""From a composed config to objects."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra.utils
from hydra.errors import InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from side.checks.trained_range import untrained_warnings
from side.effects.photo_z import photo_z_of
from side.errors import SideError, integer
from side.files import read_arrays, reading, write_arrays
from side.inference.redshifts.search import located
from side.priors import Population, Priors
from side.runs.folder import flatten
from side.simulator import Simulator, SurveySimulator, bind
from side.simulator.salt import Salt
from side.simulator.simulator import bind_priors
from side.simulator.source import BayeSN
from side.survey import Source, Survey
from side.survey.hosts import lacks_spectrum

log = logging.getLogger(__name__)


def plain(config: DictConfig) -> dict[str, Any]:
    """The config with every interpolation resolved, in built-in types."""
    try:
        content: Any = OmegaConf.to_container(config, resolve=True)
    except OmegaConfBaseException as error:
        raise SideError(f"The config cannot be resolved: {error}") from None
    for key in ("resume", "trust"):
        content.pop(key, None)
    integer("seed", content["seed"], 0)
    return content


def build(config: Mapping[str, Any], key: str, **arguments: Any) -> Any:
    """The object that a block of the config describes."""
    try:
        return hydra.utils.instantiate(config[key], **arguments, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, SideError):
            raise cause from None
        raise SideError(f"The config's {key} cannot be built: {cause or error}. Check its keys with --help.") from None


def build_source(config: Mapping[str, Any], priors: Priors) -> Source:
    """The survey's source, with any distances to its hosts that the priors' effects bring."""
    source, distances = build(config, "survey"), priors.host_distances()
    return source if distances is None else replace(source, calibrators=distances)


def read_model(config: Mapping[str, Any], locate: bool = True) -> tuple[SurveySimulator, Population]:
    """Read the survey, bind the simulator and priors to it, and draw its mock photometry if it has that.

    Args:
        locate: Search for the redshifts that are inferred, as the estimator needs.
    """
    settings, priors, mock = (build(config, key) for key in ("simulator", "priors", "mock"))
    survey = build_source(config, priors).load(settings.model.wavelength_range)
    if mock.enabled:
        simulator, population = bind(settings, priors, survey)
        survey = mock.observe(simulator, population)
        if not any(curve.photometric or lacks_spectrum(curve) for curve in survey.curves):
            survey.journal.warnings += untrained_warnings(survey, settings.model)
            return simulator, population
        survey = mock.observe_hosts(survey, population)
    elif not survey.points("flux").any():
        raise SideError(f"Every flux of the survey {survey.name} is zero: it is only a cadence. Set mock.enabled=true.")
    survey.journal.warnings += untrained_warnings(survey, settings.model)
    if locate and survey.photometric.any() and photo_z_of(population := bind_priors(settings, priors, survey)):
        log.info("Searching for the redshifts of %d objects", survey.photometric.sum())
        survey = located(settings, population, survey)
    return bind(settings, priors, survey)


def save_model(folder: Path, simulator: SurveySimulator) -> None:
    """Store the photometry and the model of the SN, so that the run outlives the files that they came from."""
    write_arrays(folder / "model.safetensors", simulator.settings.model.arrays())
    simulator.survey.save(folder / "survey.safetensors")


def open_model(folder: Path, config: Mapping[str, Any]) -> tuple[SurveySimulator, Population]:
    """What `save_model` stored, bound together."""
    parts = open_parts(folder, config)
    with reading(folder / "config.yaml", folder / "survey.safetensors"):
        return bind(*parts)


def open_parts(folder: Path, config: Mapping[str, Any]) -> tuple[Simulator, Priors, Survey]:
    """A stored run's simulator, priors and survey."""
    path = folder / "model.safetensors"
    arrays = read_arrays(path)[0]  # empty for a user's own class, which the config names
    stand_in = {"model": "M20", "model_errors": True} if arrays else {}
    with stored_config(folder):
        settings, priors = (
            build({"simulator": {**config["simulator"], **stand_in}}, "simulator"),
            build(config, "priors"),
        )
    if arrays:
        with reading(path):
            settings.model = (
                Salt.from_arrays(arrays) if "salt_days" in arrays else BayeSN.from_arrays(arrays, str(path))
            )
    with reading(folder / "survey.safetensors"):
        survey = Survey.open(folder / "survey.safetensors")
    if any(value and "selection" in key.split(".") for key, value in flatten(config["survey"]).items()):
        with stored_config(folder):
            survey = build(config, "survey").selecting(survey)
    return settings, priors, survey


@contextmanager
def stored_config(folder: Path) -> Iterator[None]:
    """Name a run's config.yaml in any error of building from it."""
    try:
        yield
    except SideError as error:
        raise SideError(f"{folder / 'config.yaml'}: {error}") from None


def announce(survey: Survey) -> None:
    """Say what is analysed, and everything that is not."""
    log.info("%s", "\n  ".join([survey.describe(), *survey.journal.cuts()]))
    for warning in survey.journal.warnings:
        log.warning("Warning: %s", warning)
