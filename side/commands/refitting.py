"""One job of side.refit or side.distances: a stored network under the run's config, with the command's changes."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from side.checks.bounds import result_warnings
from side.commands.arguments import CUTS
from side.commands.launch import output_folder, overridden_keys, overrides, required_folder
from side.commands.results import show_results, write_results
from side.commands.unused import note_unused
from side.effects import Cosmology, DistanceNodes, PhotoZ
from side.errors import SideError
from side.inference.integrated import Integrated
from side.inference.redshifts.search import located
from side.priors import Population, Priors
from side.priors.parameters import LOCALS, REFERENCE_BETA
from side.runs.building import announce, build, plain, save_model
from side.runs.folder import claim, finish, record
from side.runs.run import Run, load_run
from side.simulator import bind
from side.summaries.summariser import Timing
from side.survey import Source, Survey
from side.survey.calibrators import without_distance
from side.survey.overrides import with_more_facts
from side.training.diagnostics import Diagnostics
from side.training.mean_score import measure_mean_score, unmeasured_warnings
from side.training.preflight import check_model
from side.training.ratio_file import save_refit
from side.training.schedule import Schedule

log = logging.getLogger(__name__)
_NO_COLOUR = {"_target_": "side.effects.Colour", "width": 1e-4, "beta": REFERENCE_BETA}


def _changed(run: Run, composed: DictConfig, command: str) -> dict[str, Any]:
    """The run's model, with what the command line sets."""
    keys = [key for key in overridden_keys() if (command, key) != ("distances", "nodes")]
    composed.simulator.omega_m = run.config["simulator"]["omega_m"]  # which effects refer to
    given = OmegaConf.create(plain(composed))
    config = OmegaConf.create({key: run.config[key] for key in ("survey", "simulator", "priors")})
    if "blind" in keys:
        config.simulator.blind = given.blind
    if "effects" in keys:
        config.priors.effects = given.priors.get("effects", {})
        config.survey.need_masses = given.survey.need_masses
    for key in (key for key in keys if "." in key):
        OmegaConf.update(config, key, OmegaConf.select(given, key), merge=False)
    if "survey.selection" in keys and config.survey.selection is None:  # and so the samples' own as well
        config.survey.selection = "off"
    effects = config.priors.get("effects") or {}
    coloured = any(effect.intrinsic_colour for effect in build(OmegaConf.to_container(config), "priors").effects)  # type: ignore[arg-type]
    if run.population.locals != LOCALS and not run.simulator.settings.model.effects() and not coloured:
        log.info("The run's network has an intrinsic colour, which this refit holds at zero.")
        config.priors.effects = {**effects, "colour": _NO_COLOUR}
    return plain(OmegaConf.create({key: given[key] for key in ("run", "seed", "false_alarm")} | dict(config)))


def _with_nodes(config: dict[str, Any], nodes: Any) -> dict[str, Any]:
    """The config with a free curve of distances, in the place of its cosmology and of any other probe of that."""
    effects = config["priors"].get("effects") or {}
    built = {name: build(effects, name) for name, own in effects.items() if own is not None}
    dropped = [name for name, e in built.items() if isinstance(e, Cosmology | DistanceNodes) or "omega_m" in e.needs]
    if dropped:
        log.info("A free curve of distances takes the place of %s.", " and ".join(dropped))
    kept = {name: own for name, own in effects.items() if name not in dropped}
    curve = {
        "_target_": "side.effects.DistanceNodes",
        "nodes": OmegaConf.to_container(nodes) if OmegaConf.is_config(nodes) else nodes,
    }
    return config | {"priors": config["priors"] | {"effects": kept | {"distance_nodes": curve}}}


def refitted_survey(run: Run, config: dict[str, Any], priors: Priors) -> Survey:
    """The stored light curves after the refit's cuts. Samples and bands that the run left out stay out."""
    survey, cuts = run.survey, {key: config["survey"][key] for key in CUTS if key in config["survey"]}
    typed = Source(**cuts)
    for key in ("exclude_samples", "exclude_bands"):
        before = list(getattr(Source(**{key: run.config["survey"].get(key, ())}), key))  # type: ignore[arg-type]
        cuts[key] = [name for name in getattr(typed, key) if name not in before]
        config["survey"][key] = before + cuts[key]
    if cuts.get("wavelengths") == run.config["survey"].get("wavelengths"):
        cuts["wavelengths"] = None
    loses_points = any(cuts[key] for key in ("exclude_samples", "exclude_bands", "wavelengths"))
    cuts["min_points"] = config["survey"]["min_points"] if loses_points else 1
    if cuts["need_masses"] and np.isnan(survey.each("host_logmass")).all() and survey.truth is None:
        # A public sample looks its masses up only when they are needed.
        read = build(config, "survey", exclude_bands=()).examine(run.simulator.settings.model.wavelength_range)[0]
        masses = {curve.snid: curve.host_logmass for curve in read}
        survey = replace(survey, curves=tuple(replace(c, host_logmass=masses.get(c.snid)) for c in survey.curves))
    if (tables := config["survey"].get("overrides")) != run.config["survey"].get("overrides"):
        survey = with_more_facts(survey, Source(overrides=tables).override_tables)
    if _ladders(config) != _ladders(run.config):  # otherwise the stored distances serve, and need no file
        survey = replace(survey, curves=tuple(map(without_distance, survey.curves)))
        cuts["calibrators"] = priors.host_distances()
    source = Source(**cuts)
    return build(config, "survey").selecting(source.with_calibrators(source.subset(survey)))


def _ladders(config: dict[str, Any]) -> list[tuple[Any, Any]]:
    """The tables of distances that a config's effects name, each with its covariance."""
    effects = filter(None, (config["priors"].get("effects") or {}).values())
    return [(own["distances"], own.get("covariance")) for own in effects if "distances" in own]


def check_timing(trained: Timing, population: Population) -> None:
    """A network that never saw Δt vary has no coordinate for it."""
    if trained.spread is None and population.fixed.get("delta_t") != trained.centre:
        raise SideError(
            f"priors.delta_t is beyond what was trained: the run held it at {trained.centre:g}. Run side.train with the"
            " new prior."
        )
    if not population.globals:
        raise SideError("The priors fix every global parameter. Free at least one.")


def run_job(composed: DictConfig, command: str = "refit") -> None:
    folder, run = output_folder(), load_run(required_folder(composed, "run"), composed.trust)  # type: ignore[arg-type]
    config = _changed(run, composed, command)
    config |= {key: run.config[key] for key in ("mock", "network", "logger")} | {"training": run.budget}
    config = _with_nodes(config, composed.nodes) if command == "distances" else config
    if not isinstance(run.estimator, Integrated):
        raise SideError(
            f"The network in {run.folder} learned its priors, so it cannot be refitted. Train with network=default."
        )
    settings = run.simulator.settings.blinded(config["simulator"].get("blind"))
    survey = refitted_survey(run, config, priors := build(config, "priors"))
    now, before = (any(isinstance(effect, PhotoZ) for effect in own.effects) for own in (priors, run.population))
    if now != before:
        raise SideError(
            "A refit cannot add or remove effects=[photo_z], which decides what points are kept. Use side.train."
        )
    simulator, population = bind(settings, priors, survey)
    if population.locals != run.population.locals:
        raise SideError("A refit cannot add effects=[colour], which the network must be trained with. Use side.train.")
    if survey.photometric.any():
        simulator, population = bind(settings, priors, located(settings, population, simulator.survey))
    check_timing(run.estimator.summariser.timing, population)
    check_model(simulator, population)
    with claim(folder, command, config):
        note_unused(config, simulator.survey, population)
        if None not in (phrases := {settings.blind, run.simulator.settings.blind}) and len(phrases) > 1:
            simulator.survey.journal.warnings.append(
                "The phrase differs from the run's, so the secret offset does too. The two results cannot be compared."
            )
        announce(simulator.survey)
        flux, seed = simulator.survey.points("flux"), config["seed"]
        estimator = run.adapted(simulator, population, folder, seed)
        # The mean score depends on the priors and the SNe, so it is measured again. The run's warnings stand.
        rough = estimator.posterior(flux, 4096, 0, seed, rough=True)
        curves = Schedule(**run.budget).score_curves(population.size, int(rough.normal.sum()))
        slopes, bias = measure_mean_score(estimator, rough, seed, curves)
        estimator = replace(estimator, mean_score=slopes)
        posterior = estimator.posterior(flux, 16384, seed=seed)
        diagnostics = Diagnostics.of_mean_score(
            bias, [*dict.fromkeys(run.diagnostics.warnings + unmeasured_warnings(estimator, curves))]
        )
        posterior.warnings.extend(result_warnings(estimator, diagnostics, flux, posterior))
        save_model(folder, simulator)
        save_refit(folder, estimator, run.network_folder)
        diagnostics.save(folder)
        record(folder, command, config, overrides())
        facts = {"method": "TMNRE", "trained_run": str(run.folder.absolute()), "bias": diagnostics.bias}
        facts["models"] = estimator.nested_models(flux, seed) if command == "refit" else {}
        write_results(folder, config, posterior, simulator, estimator.population, facts, estimator)
        finish(folder)
    show_results(folder)
