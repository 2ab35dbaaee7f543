"""python -m side.inspect: what is read and kept of a survey, and every problem, before any training."""

import logging

from omegaconf import DictConfig

from side.commands.arguments import TRAINING_KEYS
from side.commands.launch import launch, output_folder
from side.errors import SideError, integer
from side.files import write_csv
from side.report.tables import text_table

log = logging.getLogger("side")
_FACTS = ("z", "z_c", "mwebv", "peak_mjd")
_PAGE = 24


def inspect(composed: DictConfig) -> None:
    from side.commands.building import announce, build, plain
    from side.report.lightcurves import photometry
    from side.report.style import save
    from side.simulator import bind

    folder, config = output_folder(), plain(composed)
    settings, most = build(config, "simulator"), integer("plot", config["plot"], 0)
    if (folder / "run.json").exists():
        raise SideError(f"{folder} holds another command's run. Set another hydra.run.dir.")
    curves, survey = build(config, "survey").examine(settings.model.wavelength_range)
    journal, mock = survey.journal, build(config, "mock")
    if mock.enabled and not journal.problems:
        survey = mock.observe(*bind(settings, build(config, "priors"), survey))

    kept = dict(zip(survey.snids, survey.curves, strict=True))
    reasons = {snid: reason for reason, snids in journal.left_out.items() for snid in snids}
    rows = []
    for curve in (kept.get(curve.snid, curve) for curve in curves):
        counts = [journal.read[curve.snid], len(curve) if curve.snid in kept else 0]
        bands = " ".join(sorted(set(curve.band))) if curve.snid in kept else ""
        note = "" if curve.snid in kept else reasons.get(curve.snid, "see the problems")
        rows.append([curve.snid, *(getattr(curve, fact) for fact in _FACTS), *counts, curve.host_logmass, bands, note])
    header = ["snid", *_FACTS, "n_read", "n_kept", "host_logmass", "bands", "left_out"]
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
    journal.raise_problems(most=None)


if __name__ == "__main__":
    launch("inspect", inspect, ignored=TRAINING_KEYS)
