"""Fits single SNe under a known population: `side.fit_light_curves`, and the job of side.fit."""

import logging
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from side.checks.trained_range import untrained_warnings
from side.commands.arguments import under
from side.commands.launch import output_folder, overridden_keys, overrides
from side.effects import PhotoZ
from side.errors import SideError, integer, suggest
from side.fitting.population import MOST_DRAWS, KnownPopulation
from side.fitting.sampling import fit_survey
from side.priors.parameters import GLOBALS, LOCALS, PARAMETERS
from side.report.style import file_names, save
from side.runs.building import build, plain, read_model
from side.runs.fits import Fits
from side.runs.folder import claim, finish, record
from side.runs.result import Result, open_result
from side.simulator import SedModel, Simulator
from side.survey import Files, Source, Survey, Table
from side.survey.datasets import OWN_FACTS
from side.threads import one_core

log = logging.getLogger(__name__)
_DRAWS_IN_ALL, _FEWEST_DRAWS, _USUAL_DRAWS = 2**16, 512, 2048
"""By default the SNe share the first number of draws, but each takes from the second to the third."""


def fit_light_curves(
    survey: Any,
    population: Result | str | Path | None = None,
    *,
    model: str | Path | SedModel | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Fits:
    """Fit each SN of a survey by itself, on any cadence and with no training.

    Args:
        survey: A file or a folder, an astropy, sncosmo or pandas table, a `side.survey.Source`, or a `Survey`.
        population: A finished run, or its folder. Its posterior gives the dust, the scatter and any learned SED, with
            their uncertainty. By default, the model's published population is taken.
        model: As `simulator.model`: a name such as G26 or SALT3, or a path. The default is M20. A run has its own.
        priors: Changes to that population, as in `{"R_V": 3.1}` or `{"delta_t": 0}`.
        draws: The first number of importance samples of each SN. One whose weights fail their checks gets more.
        options: How to read a file or a table. `z`, `z_c`, `mwebv`, `peak_mjd`, `host_logmass` and `name` give what a
            single SN's lacks. `photo_z=True` infers each redshift that has no spectrum. The other options of a survey
            work too, such as `band_map` and `exclude_bands`.
    """
    run = population if population is None or isinstance(population, Result) else open_result(population)
    if run is not None and model is not None:
        raise SideError("A run's population belongs to its own model. Leave out either model or population.")
    settings = (
        Simulator(model if isinstance(model, SedModel) else str(model or "M20")) if run is None else run.model()[0]
    )
    source = _source(survey, options)
    loaded = source.load(settings.model.wavelength_range) if isinstance(source, Source) else source
    found = _fit(settings, run, loaded, priors or {}, PhotoZ(), draws, seed, source)
    for warning in found.warnings:
        log.warning("Warning: %s", warning)
    return found


def _source(survey: Any, options: Mapping[str, Any]) -> Source | Survey:
    if isinstance(survey, Source | Survey):
        for key in options:
            raise SideError(f"{key} says how to read a file or a table. A {type(survey).__name__} has its own options.")
        return survey
    known = {*(each.name for each in fields(Source)), *OWN_FACTS} - {"like", "part_of", "selection"}
    for key in options.keys() - known:
        raise SideError(f"fit_light_curves has no option {key}. {suggest(key, known)}")
    facts = {key: options[key] for key in OWN_FACTS if options.get(key) is not None}
    facts |= {"snid": options["name"]} if "name" in options else {}
    rest: dict[str, Any] = {k: str(v) if isinstance(v, Path) else v for k, v in options.items() if k not in OWN_FACTS}
    paths = survey if isinstance(survey, list | tuple) else [survey]
    if paths and all(isinstance(path, str | Path) for path in paths):
        return Files(path=paths, facts=facts, **rest)
    return Table(table=survey, facts=facts, **rest)


def _fit(
    settings: Simulator,
    run: Result | None,
    survey: Survey,
    changes: Mapping[str, Any],
    photo_z: PhotoZ,
    draws: int | None,
    seed: int,
    source: Source | Survey,
) -> Fits:
    usual = int(np.clip(_DRAWS_IN_ALL // len(survey), _FEWEST_DRAWS, _USUAL_DRAWS))
    count, seed = integer("draws", usual if draws is None else draws, 64, MOST_DRAWS), integer("seed", seed, 0)
    warnings = dict.fromkeys(survey.journal.warnings + untrained_warnings(survey, settings.model))
    # Given its light curve, an SN's parameters do not depend on the rules that selected it.
    survey = replace(survey, rules=(), journal=replace(survey.journal, warnings=list(warnings)))
    parts = (survey, changes, photo_z if survey.photometric.any() else None, seed)
    with one_core():
        if run is None:
            known = KnownPopulation.published(settings, *parts)
        else:
            known = KnownPopulation.inferred(settings, run.model()[1], run.survey, run.posterior, *parts)
        survey, sampled = fit_survey(known, survey, count, seed)
    return Fits(survey, known, sampled, source.library() if isinstance(source, Source) else None)


def _changes(config: Mapping[str, Any]) -> dict[str, Any]:
    """The priors that the command line sets, and the survey's own prior of Δt if it has one."""
    typed, given = overridden_keys(), config["priors"]
    for key in (key for key in typed if under(key, ["priors.bounds"])):
        raise SideError(f"side.fit takes no {key}. Give a bounded prior, as in 'priors.R_V=\"Uniform(1.2,6)\"'.")
    timing = {"delta_t": given["delta_t"]} if given["delta_t"] != PARAMETERS["delta_t"].prior else {}
    return timing | {name: given[name] for name in (*GLOBALS, *LOCALS) if f"priors.{name}" in typed}


def run_job(composed: DictConfig) -> None:
    folder, config = output_folder(), plain(composed)
    most, effects = integer("plot", config["plot"], 0), config["priors"].get("effects") or {}
    for name in effects.keys() - {"photo_z"}:
        raise SideError(f"side.fit cannot infer effects=[{name}]. Train or refit with it, and give population=RUN.")
    run = None if config["population"] is None else open_result(str(config["population"]), composed.trust)
    for key in (key for key in overridden_keys() if run and under(key, ["simulator", "blind"])):
        raise SideError(f"{key} cannot change, since population=RUN has its own model. Leave one of them out.")
    config |= {} if run is None else {"simulator": run.config["simulator"]}
    settings, source = build(config, "simulator") if run is None else run.model()[0], build(config, "survey")
    with claim(folder, "fit", config):
        if config["mock"]["enabled"]:
            survey = read_model(config, locate=False)[0].survey
        else:
            survey = source.load(settings.model.wavelength_range)
        log.info("%s", "\n  ".join([survey.describe(), *survey.journal.cuts()]))
        photo_z = build(effects, "photo_z") if effects else PhotoZ()
        found = _fit(settings, run, survey, _changes(config), photo_z, config["draws"], config["seed"], source)
        record(folder, "fit", config, overrides())
        found.save(folder)
        if len(found) > 1:
            save(found.plot(), folder / "figures", "residuals")
        shown = sorted(found, key=lambda fit: not fit.diagnostics["flag"])[:most]
        for fit, name in zip(shown, file_names([fit.curve.snid for fit in shown]), strict=True):
            save(fit.plot(), folder / "figures" / "light_curves", name, ("png",))
        finish(folder)
    warnings = "".join(f"Warning: {warning}\n" for warning in found.warnings)
    drawn = f"supernovae.csv, points.csv and figures of {len(shown)} of the SNe (see plot=N) are in {folder}"
    log.info("\n%s\n%r\n\n%s", warnings, found, drawn)
