"""python -m side.inspect: what is read and kept of a survey, and every problem, before any training."""

import logging

from omegaconf import DictConfig

from side.commands.arguments import TRAINING_KEYS
from side.commands.launch import launch, output_folder
from side.errors import SideError, integer
from side.files import write, write_csv
from side.report.tables import text_table

log = logging.getLogger("side")
_FACTS = ("z", "z_c", "mwebv", "peak_mjd")
_PAGE = 24


def inspect(composed: DictConfig) -> None:
    from side.checks.trained_range import untrained_warnings
    from side.report.lightcurves import photometry
    from side.report.style import save
    from side.runs.building import announce, build, build_source, plain
    from side.simulator import bind

    folder, config = output_folder(), plain(composed)
    settings, most = build(config, "simulator"), integer("plot", config["plot"], 0)
    if (folder / "run.json").exists():
        raise SideError(f"{folder} holds another command's run. Set another hydra.run.dir.")
    source = build_source(config, priors := build(config, "priors"))
    curves, survey = source.examine(settings.model.wavelength_range)
    survey = survey if survey.journal.problems else source.with_calibrators(source.only_samples(survey))
    journal, mock = survey.journal, build(config, "mock")
    if mock.enabled and not journal.problems:
        survey = mock.observe(*bind(settings, priors, survey))
    elif not mock.enabled:
        journal.warnings += untrained_warnings(survey, settings.model)

    kept = {(curve.sample.partition("+")[0], curve.snid): curve for curve in survey.curves}
    reasons = {snid: reason for reason, snids in journal.left_out.items() for snid in snids}
    rows, listed = [], set()
    for read in curves:
        key, path = (read.sample, read.snid), f"{read.sample}/{read.snid}".removeprefix("/")
        fate = journal.fates.get(path, "")
        curve = kept.get((read.sample, fate.removeprefix("renamed ")) if fate.startswith("renamed ") else key)
        if key in listed and (curve is not None or read.snid in reasons):
            continue  # one SN in several files
        listed.add(key)
        counts = [max(journal.read[path], len(curve or ())), len(curve or ())]
        note = "" if curve else fate or reasons.get(read.snid, "see the problems")
        shown, bands = curve or read, " ".join(sorted(set(curve.band))) if curve else ""
        own = [shown.snid, *(getattr(shown, fact) for fact in _FACTS), *counts, shown.host_logmass, bands, note]
        rows.append([*own, shown.sample or shown.survey])
    header = ["snid", *_FACTS, "n_read", "n_kept", "host_logmass", "bands", "left_out", "survey"]
    write_csv(folder / "survey.csv", header, rows)
    cells = [
        ["" if v is None else f"{round(v, 5):.10g}" if isinstance(v, float) else str(v) for v in row] for row in rows
    ]
    log.info("%s\n", text_table(header, cells))
    announce(survey)
    for start in range(0, min(most, len(survey)), _PAGE):
        save(
            photometry(survey, start, min(start + _PAGE, most)), folder, f"light_curves_{start // _PAGE + 1}", ("png",)
        )
    drawn = min(most, len(survey))
    log.info("survey.csv and plots of %d of the %d SNe (see plot=N) are in %s", drawn, len(survey), folder)
    if journal.problems:
        write(folder / "problems.txt", "".join(f"{text}\n" for text in journal.problems))
    journal.raise_problems(most=None)


if __name__ == "__main__":
    launch("inspect", inspect, ignored=TRAINING_KEYS)
