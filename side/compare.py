"""python -m side.compare: two runs side by side."""

import logging

from omegaconf import DictConfig

from side.commands.launch import launch, output_folder, required_folder
from side.errors import SideError
from side.files import read_json, write_json
from side.report.tables import text_table

log = logging.getLogger("side")


def compare(composed: DictConfig) -> None:
    from side.inference.posterior import Posterior
    from side.report.comparison import differences, locals_plot
    from side.report.corner import corner
    from side.report.style import save
    from side.runs.building import open_model, plain
    from side.runs.folder import MODEL_BLOCKS, check_run, read_config
    from side.simulator.blinding import check_phrase
    from side.survey.readers.text import read_yaml
    from side.training.records import box_of

    config, out = plain(composed), output_folder()
    if config["runs"] is not None:
        if not isinstance(config["runs"], list) or len(config["runs"]) != 2:
            raise SideError("runs must name two folders, as in runs=[RUN,REFERENCE].")
        config["run"], config["reference"] = config["runs"]
    folders = [required_folder(config, key) for key in ("run", "reference")]
    stored = read_config(folders[0], None, MODEL_BLOCKS, composed.trust)
    check_run(folders[1])
    run, reference = (Posterior.open(folder) for folder in folders)
    summaries = [read_json(folder / "summary.json") for folder in folders]
    titles = [summary["method"] for summary in summaries]
    if titles[0] == titles[1]:
        titles = [
            f"{role} ({folder.resolve().name[-20:]})"
            for role, folder in zip(("run", "reference"), folders, strict=True)
        ]

    found = differences(run, reference)
    if unshared := set(run.snids) ^ set(reference.snids):
        log.warning("Warning: %d SNe are in only one of the runs, and their locals are not compared.", len(unshared))
    # A reference's config is only read, and nothing in it is built.
    phrases = [check_phrase(read_yaml(folder / "config.yaml").get("simulator", {}).get("blind")) for folder in folders]
    blind = any(phrases)
    if phrases[0] != phrases[1]:
        log.warning(
            "Warning: The runs are not blinded alike, so their difference includes a secret offset, and may give it"
            " away. Refit one of them with the other's blind option."
        )
    elif blind:
        log.info("BLIND: both runs are moved by the same secret offset, so their difference is true.")
    write_json(out / "comparison.json", {"run": str(folders[0]), "reference": str(folders[1]), "blind": blind, **found})
    simulator, population = open_model(folders[0], stored)
    shown = population.truncated(box_of({"box": summaries[0].get("box", {})}))
    covered = reference.globals.keys() <= run.globals.keys()
    if run.globals or reference.globals:
        posteriors = dict(zip(titles, (run, reference), strict=True))
        save(corner(posteriors, summaries[0]["truth"], shown if covered else None), out, "globals", blind=blind)
    if found["locals"]:
        save(locals_plot(run, reference, titles, simulator.survey.truth), out, "locals")
    rows = [[name, f"{v['shift']:+.2f}", f"{v['width']:.2f}"] for name, v in found["globals"].items()]
    rows += [[name, f"{v['shift']:.2f} rms", f"{v['width']:.2f} median"] for name, v in found["locals"].items()]
    table = text_table(["parameter", "shift [σ of the reference]", "width ratio"], rows)
    log.info("%s against %s\n\n%s\n\nThe figures are in %s", *folders, table, out)


if __name__ == "__main__":
    launch("compare", compare)
