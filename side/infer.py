"""python -m side.infer: a trained run applied to other photometry on the same cadence, without training."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from side.commands.launch import launch, output_folder, overridden_keys, overrides, required_folder
from side.errors import SideError

if TYPE_CHECKING:
    from side.runs.run import Run
    from side.survey import Survey


def _new_data(run: "Run", config: dict[str, Any]) -> "Survey":
    """The photometry that the command line names: files, another survey, a new mock, or else the run's own."""
    from side.runs.building import build, read_model

    keys = overridden_keys()
    if refused := [key for key in keys if key.split(".")[0] in ("simulator", "priors", "effects", "blind")]:
        raise SideError(f"{refused[0]} cannot change after training. Leave it out, or train again with side.train.")

    def given(block: str) -> dict[str, Any]:
        return {name: config[block][name] for name in {k.split(".")[1] for k in keys if k.startswith(f"{block}.")}}

    if "survey" in keys and "path" not in config["survey"]:
        return read_model(config | {key: run.config[key] for key in ("simulator", "priors")})[0].survey
    if options := given("survey"):
        return run.read(options.pop("path", None) or "", **options)
    if options := given("mock"):
        if run.survey.photometric.any():
            raise SideError(
                "A new mock has other hosts than the run's. Give its mock.seed to side.train, or use side.validate."
            )
        mock = build({"mock": run.config["mock"] | options}, "mock")
        return mock.observe(
            run.simulator.on(run.survey), run.population.truncated(windows=run.estimator.population.windows)
        )
    return run.survey


def infer(composed: DictConfig) -> None:
    from side.checks.cadence import match_cadence
    from side.commands.results import show_results, write_results
    from side.runs.building import announce, plain, save_model
    from side.runs.folder import claim, finish, record
    from side.runs.run import load_run
    from side.threads import one_core

    folder, config = output_folder(), plain(composed)
    run = load_run(required_folder(config, "run"), composed.trust)
    survey = _new_data(run, config)
    config |= {key: run.config[key] for key in ("simulator", "priors")}
    if "survey" not in overridden_keys():  # the stored config then says how the light curves were read
        typed = {key.split(".")[1] for key in overridden_keys() if key.startswith("survey.")}
        files = {"_target_": config["survey"]["_target_"]} if typed else {}
        own = {k: v for k, v in run.config["survey"].items() if not typed or k in config["survey"]}
        config["survey"] = own | files | {key: config["survey"][key] for key in typed}
    with claim(folder, "infer", config), one_core():
        matched = match_cadence(run.survey, survey)[0]
        announce(matched)
        run = run.centred_on(matched.points("flux"), config["seed"])
        posterior = run.infer(survey, seed=config["seed"], warn=False)
        if run.survey.photometric.any():  # its objects now lie at their own likeliest redshifts
            matched = replace(run.survey, truth=matched.truth, journal=matched.journal)
        run.simulator.observe(replace(matched, sigma_pec=run.survey.sigma_pec, rules=run.survey.rules))
        save_model(folder, run.simulator)
        record(folder, "infer", config, overrides())
        facts: dict[str, Any] = {"method": "TMNRE", "trained_run": str(run.folder.absolute())}
        facts["bias"] = run.diagnostics.bias
        facts["models"] = run.estimator.nested_models(matched.points("flux"), config["seed"])
        write_results(folder, config, posterior, run.simulator, run.estimator.population, facts, run.estimator)
        finish(folder)
    show_results(folder)


if __name__ == "__main__":
    launch("infer", infer)
