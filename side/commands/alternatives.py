"""One job of side.alternatives: a finished run under each of a list of changes, with its own network.

Each alternative takes the posterior's mode and curvature, and is held against the same of the run itself. The
estimator's small biases, and the skew between a mode and a mean, then cancel in the shift.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from side.commands.arguments import CUTS, key_of, mended, under
from side.commands.launch import output_folder, required_folder
from side.commands.refitting import check_timing, refitted_survey
from side.cosmology.shifts import Alternatives, Estimate, Shift, shifts_between
from side.effects.cosmology import COSMOLOGICAL
from side.errors import SideError, suggest
from side.files import write_csv
from side.inference.centring import mode
from side.inference.integrated import Integrated
from side.inference.redshifts.search import located
from side.processes import in_processes
from side.report.alternatives import alternatives_plot, alternatives_table
from side.report.style import save
from side.runs.building import build, build_source, plain
from side.runs.run import Run, load_run
from side.runs.trust import vet
from side.simulator import bind
from side.survey.pantheon import CALIBRATIONS
from side.survey.readers.text import read_yaml
from side.threads import one_core

log = logging.getLogger(__name__)
_REST_CUTS = {"rest frame above 3500 Å": (3500, 1e5), "rest frame below 7000 Å": (1, 7000)}
_SHOWN = ("H0", *COSMOLOGICAL, "fsigma8", "tau", "mu_R", "sigma_0", "mass_step")
_WITHOUT_READING = tuple(f"survey.{key}" for key in (*CUTS, "selection"))


def usual_alternatives(run: Run) -> dict[str, list[str]]:
    """Each other calibration, two cuts in rest wavelength, the model's own SED and filters, as far as they apply."""
    survey, found = run.config["survey"], dict[str, list[str]]()
    if survey["_target_"].endswith(".Pantheon") and run.survey.truth is None:
        others = [name for name in CALIBRATIONS if name != str(survey.get("calibration", CALIBRATIONS[0])).lower()]
        found |= {f"{name.title()}'s calibration": [f"survey.calibration={name}"] for name in others}
    low, high = survey.get("wavelengths") or (1, 1e5)
    found |= {k: [f"survey.wavelengths=[{max(a, low):.0f},{min(b, high):.0f}]"] for k, (a, b) in _REST_CUTS.items()}
    effects = run.config["priors"].get("effects") or {}
    held = [f"priors.effects.{name}=null" for name, own in effects.items() if own and own["_target_"].endswith(".Sed")]
    found |= {"the SED held": held} if held else {}
    if any(name.startswith("filter_shift_") for name in run.population.globals):
        own = (name for name, own in effects.items() if own and own["_target_"].endswith(".Calibration"))
        found["the filters held"] = [f"++priors.effects.{name}.shifts=false" for name in own]
    return found


def _listed(given: Any) -> dict[str, list[str]]:
    """A user's alternatives: a YAML file with a label for each, and its KEY=VALUE options."""
    content = read_yaml(Path(str(given)).expanduser())
    found = {str(label): [own] if isinstance(own, str) else own for label, own in content.items()}
    for label, own in found.items():
        if not (isinstance(own, list) and own and all(isinstance(text, str) and "=" in text for text in own)):
            raise SideError(f"{given}: {label} must list its options, as in `near: ['survey.redshift=[0,0.5]']`.")
    return found


def _changed(run: Run, label: str, options: list[str], trust: bool) -> dict[str, Any]:
    """The run's config with one alternative's options."""
    config = OmegaConf.create({key: run.config[key] for key in ("survey", "priors")})
    for text in options:
        key = key_of(text)
        block, _, leaf = key.rpartition(".")
        if not block or not under(key, ("survey", "priors")):
            raise SideError(
                f"{label}: {key} cannot change, since an alternative takes only keys under survey and priors. For"
                " another model, train or refit it, and give that run in others."
            )
        known = OmegaConf.select(config, block, default={}) or {}
        if leaf not in known and text[0] != "+" and key != "survey.calibration":  # older runs lack that key
            raise SideError(f"{label}: {block} has no key {leaf}. {suggest(leaf, known)} A new key starts with +.")
        try:
            value = OverridesParser.create().parse_override(mended(text, sweeping=False)).value()
        except HydraException:
            raise SideError(f"{label}: {text} is not understood. Write it as on side.train's command line.") from None
        OmegaConf.update(config, key, value, merge=False)
    found: Any = OmegaConf.to_container(config)
    if not trust:  # the list may be a stranger's, as a run's config may
        vet(found, found, run.folder)
    try:
        build(found, "priors"), build(found, "survey")
    except SideError as error:
        raise SideError(f"{label}: {error}") from None
    if run.survey.truth is not None and _needs_reading(options):
        raise SideError(f"{label}: a mock has no files to read again. Change only {', '.join(_WITHOUT_READING)}.")
    return found


def _needs_reading(options: list[str]) -> bool:
    return any(under(key, ["survey"]) and not under(key, _WITHOUT_READING) for key in map(key_of, options))


def _mode_under(run: Run, config: dict[str, Any], options: list[str], seed: int) -> dict[str, Estimate]:
    priors, settings = build(config, "priors"), run.simulator.settings
    if _needs_reading(options):
        survey = build_source(config, priors).load(settings.model.wavelength_range)
    else:
        survey = refitted_survey(run, config, priors)
    simulator, population = bind(settings, priors, survey)
    if survey.photometric.any():
        simulator, population = bind(settings, priors, located(settings, population, simulator.survey))
    assert isinstance(run.estimator, Integrated)
    check_timing(run.estimator.summariser.timing, population)
    with TemporaryDirectory() as scratch:  # for any classifier that must be trained anew
        return mode(run.adapted(simulator, population, Path(scratch), seed), simulator.survey.points("flux"))


def _parameters(run: Run, asked: Any) -> list[str]:
    free = run.population.globals
    science = [name for name in free if name not in run.population.nuisance_globals]
    if not isinstance(asked, list | None):
        raise SideError("parameters must be a list, as in parameters=[omega_m,tau].")
    for name in (name for name in asked or () if name not in free):
        raise SideError(f"parameters: the run has no free global {name}. {suggest(name, science)}")
    return asked or [name for name in _SHOWN if name in science] or science


def _estimates(summaries: Mapping[str, Mapping[str, float]]) -> dict[str, Estimate]:
    return {name: (own["mean"], own["std"]) for name, own in summaries.items()}


def _without_samples(run: Run, baseline: Mapping[str, Estimate]) -> dict[str, dict[str, Shift]]:
    """The run has already left out each sample's SNe, by the same method."""
    return {
        f"without {label}": shifts_between(baseline, baseline, _estimates(own["without"]))
        for label, own in (run.facts.get("surveys") or {}).items()
    }


def _other_runs(given: Any, run: Run, baseline: Mapping[str, Estimate], trust: bool) -> dict[str, dict[str, Shift]]:
    """Finished runs whose network is another, such as one with SALT, by label."""
    if not isinstance(given, Mapping):
        raise SideError("others must give each finished run a label, as in '++others={SALT3:outputs/salt}'.")
    found = {}
    for label, folder in given.items():
        other = load_run(Path(str(folder)).expanduser(), trust)
        if other.simulator.settings.blind != run.simulator.settings.blind:
            raise SideError(f"others.{label}: {folder} is not blinded as the run is, so the two cannot be compared.")
        found[str(label)] = shifts_between(baseline, baseline, _estimates(other.facts["globals"]))
    return found


def run_job(composed: DictConfig) -> Alternatives:
    folder, config = output_folder(), plain(composed)
    if (folder / "run.json").exists():
        raise SideError(f"{folder} holds another command's run. Set another hydra.run.dir.")
    run = load_run(required_folder(config, "run"), composed.trust)
    if not isinstance(estimator := run.estimator, Integrated):
        raise SideError(f"The network in {run.folder} learned its priors. Train with network=default.")
    listed = usual_alternatives(run) if config["alternatives"] is None else _listed(config["alternatives"])
    configs = {label: _changed(run, label, options, composed.trust) for label, options in listed.items()}
    baseline = _estimates({name: run.facts["globals"][name] for name in _parameters(run, config["parameters"])})

    others = _other_runs(config["others"], run, baseline, composed.trust)

    def one(label: str | None) -> dict[str, Estimate] | str:
        try:
            if label is None:
                return mode(replace(estimator, mean_score={}), run.survey.points("flux"))
            return _mode_under(run, configs[label], listed[label], config["seed"])
        except SideError as error:  # the others are still worth having
            return f"{label}: {error}"

    with one_core():
        *after, before = in_processes(one, [*listed, None], "Alternatives")
        assert not isinstance(before, str)
        pairs = zip(listed, after, strict=True)
        shifts = {label: shifts_between(baseline, before, own) for label, own in pairs if not isinstance(own, str)}
        shifts |= others | (_without_samples(run, baseline) if config["samples"] else {})
        found = Alternatives(baseline, shifts, run.simulator.settings.blind is not None)
        header, blind = ["alternative", "parameter", *Shift._fields, *["blind"] * found.blind], [1] * found.blind
        write_csv(folder / "alternatives.csv", header, [row + blind for row in found.rows()])
        save(alternatives_plot(found), folder, "alternatives", blind=found.blind)
        log.info("%s\n\nThe table and the figure are in %s", alternatives_table(found), folder)
        if failed := [own for own in after if isinstance(own, str)]:
            raise SideError("\n  ".join(["These alternatives failed, and are not in the figure:", *failed]))
    return found
