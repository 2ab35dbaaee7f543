"""One job of side.fit_sed: score a fit on held-out SNe, then fit all of them and write the model."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from side.checks.misfit import check_fit
from side.checks.sed import knot_warnings
from side.commands.launch import output_folder, overrides
from side.commands.unused import note_unused
from side.effects.contaminants import contaminants_of
from side.effects.sed import sed_of
from side.errors import SideError
from side.files import write_csv, write_json
from side.inference.centring import with_selection
from side.integrals.normal import as_normal
from side.priors import Population, Priors
from side.priors.parameters import INTRINSIC_COLOUR
from side.report.sed import sed_change
from side.report.style import save
from side.report.tables import text_table
from side.runs.building import announce, build, plain, read_model
from side.runs.folder import claim, finish, record
from side.sed.export import standalone, write_model
from side.sed.score import HUBBLE_FLOW, score, split
from side.sed.trainer import Fitted, Trainer, bayesn_of, plain_estimator, with_sed
from side.simulator import Simulator, SurveySimulator
from side.survey import Survey
from side.training.preflight import check_model, refuse_censored, refuse_photometric

log = logging.getLogger(__name__)
MODEL_FILE = "BAYESN.YAML"
_BLIND = "BLIND: this model was fitted to distances that are moved by a secret offset."
_FEWEST = 3
"""SNe on each side of the split."""


def _check(simulator: SurveySimulator, population: Population, trainer: Trainer) -> None:
    bayesn_of(simulator.settings)
    if population.switches or INTRINSIC_COLOUR in population.locals or "dust_power" in population.fixed:
        raise SideError(
            "side.fit_sed trains a model of one plain population. Leave out effects=[colour], [colour_excess] and"
            " [two_populations], and any step in a fact with errors."
        )
    check_model(simulator, population)
    if contaminants_of(population) is not None:
        raise SideError(
            "side.fit_sed needs a pure sample. Leave out contaminants, and put such objects in survey.exclude."
        )
    if not set(population.direct) <= {name for effect in population.effects for name in effect.pure_shifts}:
        raise SideError(
            "side.fit_sed needs every effect on fluxes to list its globals in pure_shifts. Leave the others out."
        )
    priors = population.local_priors(population.typical())
    for name in (name for name in ("theta1", "delta_M") if as_normal(priors[name]) is None):
        raise SideError(
            f"side.fit_sed needs a normal prior of {name}, as every BayeSN model has. Leave out priors.{name}."
        )
    if trainer.held_out and min(trainer.held_out, 1 - trainer.held_out) * population.size < _FEWEST:
        raise SideError(
            f"fit.held_out={trainer.held_out:g} leaves fewer than {_FEWEST} of the {population.size} SNe on one side."
            " Change it, or set fit.held_out=0 to go without a score."
        )


def _held_out(
    folder: Path, trainer: Trainer, settings: Simulator, priors: Priors, survey: Survey, seed: int
) -> dict[str, Any]:
    """Fit both models to most of the SNe, and compare them on the rest."""
    taught, tested = split(survey, trainer.held_out, seed)
    log.info("Fitting %d SNe, with %d held out for the score", len(taught), len(tested))
    fits = {
        "published": trainer.published(settings, priors, taught, seed),
        "fitted": trainer.train(settings, priors, taught, seed),
    }
    scores = {name: score(fitted, settings, priors, tested, seed) for name, fitted in fits.items()}
    each = {name: own.pop("ln_likelihood") for name, own in scores.items()}
    header = ["snid", *(f"ln_likelihood_{name}" for name in each)]
    write_csv(folder / "held_out.csv", header, zip(tested.snids, *each.values(), strict=True))
    gain = each["fitted"] - each["published"]
    total = {"ln_likelihood_gain": float(gain.sum()), "gain_error": float(gain.std(ddof=1) * np.sqrt(len(gain)))}
    return {"supernovae": len(tested), **total, **scores}


def _misfit(folder: Path, fitted: Fitted, settings: Simulator, priors: Priors, survey: Survey, seed: int) -> list[str]:
    """Test the fitted model against its own SNe, as a run does. One bad SN would otherwise pass for scatter."""
    flux = survey.points("flux")
    estimator = plain_estimator(settings, fitted.model, with_sed(priors, True), survey, fitted.values)
    estimator = with_selection(estimator, flux, seed)
    posterior = estimator.posterior(flux, 2048, 0, seed, rough=True)
    misfit = check_fit(estimator.summariser.simulator, estimator.population, posterior, estimator, seed=seed)
    misfit.save(folder)
    return misfit.warnings


def _score_table(found: dict[str, Any]) -> str:
    before, after = (found[name]["hubble_scatter"] for name in ("published", "fitted"))
    rows = [[k, f"{before[k]:.3f}", f"{after[k]:.3f}", f"{100 * (after[k] / before[k] - 1):+.1f} %"] for k in before]
    table = text_table([f"Hubble scatter above z = {HUBBLE_FLOW} [mag]", "published", "fitted", "change"], rows)
    gain = f"ln likelihood changes by {found['ln_likelihood_gain']:+.0f} ± {found['gain_error']:.0f}"
    return f"On {found['supernovae']} held-out SNe, {gain}.\n\n" + f"{table}\n\n" * bool(rows)


def run_job(composed: DictConfig) -> None:
    folder, config, started = output_folder(), plain(composed), time.perf_counter()
    trainer, seed = build(config, "fit"), config["seed"]
    if (config["priors"].get("effects") or {}).get("colour"):
        log.warning("Warning: A BayeSN model has no intrinsic colour but its ε, so effects=[colour] is left out.")
        config["priors"]["effects"]["colour"] = None
        config["mock"]["truth"] = {k: v for k, v in config["mock"]["truth"].items() if not k.startswith("colour_")}
    with claim(folder, "fit_sed", config):
        simulator, population = read_model(config, locate=False)
        refuse_photometric("side.fit_sed", simulator)
        refuse_censored("side.fit_sed", simulator)
        settings, survey, priors = simulator.settings, simulator.survey, build(config, "priors")
        _check(simulator, population, trainer)
        note_unused(config, survey, population)
        announce(survey)
        record(folder, "fit_sed", config, overrides())
        held_out = _held_out(folder, trainer, settings, priors, survey, seed) if trainer.held_out else None
        log.info("Fitting all %d SNe", len(survey))
        fitted = trainer.train(settings, priors, survey, seed)

        start = bayesn_of(settings)
        population = with_sed(priors, True).bind(survey, start.epsilon_size, start.knots)
        model, keys = standalone(fitted, population)
        blind = _BLIND * (settings.blind is not None)
        write_model(folder / MODEL_FILE, model, keys, blind)
        warnings = [*survey.journal.warnings, *_misfit(folder, fitted, settings, priors, survey, seed)]
        warnings += knot_warnings(population, {name: spread for name, (_, spread) in fitted.globals.items()})
        if held_out and held_out["ln_likelihood_gain"] < 0:
            warnings.append(
                "The fitted model describes held-out SNe worse than the published one. Keep the published one."
            )
        sed = sed_of(population)
        assert sed is not None
        w0 = sed.on_grid({name: np.array([value]) for name, value in fitted.values.items()})
        for name, change, prior in (
            ("W0", w0, sed.sigma),
            ("W1", (fitted.model.w1 - start.w1).T[None], trainer.w1_sigma),
        ):
            save(sed_change(start.knots, change, prior, name), folder / "figures", name)
        scatter = float(np.linalg.norm(model.epsilon_factor) / np.linalg.norm(start.epsilon_factor))
        found = {"population": keys, "epsilon_scale": scatter, "held_out": held_out, "supernovae": survey.snids}
        found["blind"] = bool(blind)
        found["globals"] = {name: {"mode": value, "std": spread} for name, (value, spread) in fitted.globals.items()}
        write_json(folder / "fit.json", found | {"warnings": warnings, "seconds": time.perf_counter() - started})
        finish(folder)
    lines = (
        "".join(f"Warning: {warning}\n" for warning in warnings) + "\n" + (_score_table(held_out) if held_out else "")
    )
    numbers = ", ".join(f"{key} = {value:.3f}" for key, value in keys.items())
    log.info("\n%sThe new model has %s, and %.2f times the published ε.", lines, numbers, scatter)
    if blind:
        log.info("%s", blind)
    log.info("Use it on other SNe with simulator.model=%s", folder / MODEL_FILE)
