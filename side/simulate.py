"""python -m side.simulate: write a mock survey as SNANA files, with its true parameters."""

import logging
import shlex
from dataclasses import replace

from omegaconf import DictConfig

from side.commands.arguments import TRAINING_KEYS, key_of
from side.commands.launch import launch, output_folder, overrides
from side.errors import SideError
from side.files import write, write_csv, write_json

log = logging.getLogger("side")


def simulate(composed: DictConfig) -> None:
    import numpy as np

    from side.commands.unused import note_unused
    from side.effects.contaminants import contaminants_of
    from side.report.lightcurves import parameter_effects
    from side.report.style import file_names, save
    from side.runs.building import announce, plain, read_model
    from side.runs.folder import claim, finish, record
    from side.seeds import seeded
    from side.survey.readers.snana_text import write_snana

    folder, config = output_folder(), plain(composed)
    with claim(folder, "simulate", config):
        if not (folder / "run.json").exists() and any(
            path.suffix.lower() in (".dat", ".list") for path in folder.iterdir()
        ):
            raise SideError(f"{folder} already holds light curves, which could be lost. Set another hydra.run.dir.")
        simulator, population = read_model(config, locate=False)
        survey = simulator.survey
        if survey.truth is None:
            raise SideError("side.simulate writes mocks. Leave out mock.enabled=false.")
        note_unused(config, survey, population)
        announce(survey)
        record(folder, "simulate", config, overrides())
        files = [f"{name}.dat" for name in file_names(survey.snids)]
        normal = np.isfinite(survey.truth["theta1"])
        names = [*population.locals, *population.switches]
        classes = {"is_ia": normal.astype(int)} if contaminants_of(population) else {}
        for s, curve in enumerate(survey.curves):
            truth = {f"SIM_{key.upper()}": float(survey.truth[key][s]) for key in names if normal[s]}
            truth |= {"SIM_REDSHIFT_HELIO": float(survey.truth["z"][s])} if "z" in survey.truth else {}
            write_snana(folder / files[s], replace(curve, survey="MOCK"), truth)
        write(folder / "mock.LIST", "".join(f"{file}\n" for file in files))
        write_csv(
            folder / "truth.csv",
            ["snid", *names, *classes],
            zip(survey.snids, *(survey.truth[key] for key in names), *classes.values(), strict=True),
        )
        free = {name: float(survey.truth[name]) for name in population.globals if name in survey.truth}
        write_json(folder / "truth.json", {"globals": free, "fixed": population.fixed, "sigma_pec": survey.sigma_pec})
        if config["figures"]:
            with seeded(config["seed"], "figures"):
                for name, figure in parameter_effects(simulator, population).items():
                    save(figure, folder / "figures", name)
        finish(folder)
    options = [
        f"survey.path={folder}",
        f"survey.sigma_pec={survey.sigma_pec:g}",
        f"simulator.model={config['simulator']['model']}",
    ]
    options += [
        text
        for text in overrides()
        if key_of(text).startswith(
            ("simulator.model_errors", "simulator.dust_law", "simulator.milky_way_law", "priors.effects")
        )
    ]
    for key, default in {"zero_points": "bayesn", "filters": None}.items():
        if (value := config["survey"][key]) != default:
            options.append(f"survey.{key}={value}".replace("'", ""))
    options += [f"priors.{name}={value:g}" for name, value in population.fixed.items() if name in config["priors"]]
    options += [text for text in overrides() if key_of(text).startswith(("survey.selection", "effects"))]
    log.info("The mock is in %s. To analyse it:\n  python -m side.train survey=snana %s", folder, shlex.join(options))


if __name__ == "__main__":
    launch("simulate", simulate, ignored=TRAINING_KEYS)
