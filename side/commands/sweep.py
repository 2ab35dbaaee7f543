"""The table and plot that end a sweep."""

import math
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from side.files import read_json, write_csv

RANKING = (
    "Ranked by the objective: minus the information (nats) that a job's posterior gains over the whole prior,\n"
    "on fresh simulations near its result. Lower is better. A job whose box cuts its posterior comes last.\n"
    "Losses are not ranked, as they depend on the truncation box."
)


class SweepFolder(Callback):
    """Remembers where a sweep writes. Hydra's own closing callback is skipped when a job fails."""

    path: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepFolder.path = Path(config.hydra.sweep.dir).absolute()


def summarise(folder: Path) -> None:
    """Print the jobs side by side, and write sweep.csv and a plot of their posteriors."""
    from side.inference.posterior import Posterior
    from side.report.corner import corner
    from side.report.style import save
    from side.report.tables import estimate, text_table
    from side.runs.folder import is_finished

    jobs = sorted({path.parent for path in folder.glob("*/**/train.log")})
    done = {job: read_json(job / "summary.json") for job in jobs if is_finished(job)}
    given = {job: read_json(job / "run.json")["overrides"] for job in jobs if (job / "run.json").exists()}
    shared = set.intersection(*map(set, given.values())) if len(given) > 1 else set()
    labels = {job: " ".join(text for text in given.get(job, ()) if text not in shared) for job in jobs}
    names = list(dict.fromkeys(name for summary in done.values() for name in summary["globals"]))
    science = [name for name in names if not any(name in own.get("nuisances", ()) for own in done.values())]
    jobs.sort(key=lambda job: (done[job]["cut_off"], done[job]["objective"]) if job in done else (2, math.inf))

    header = ["job", "overrides", "status", "objective", "objective_error", "seconds"]
    rows, shown = [], []
    for job in jobs:
        start = [str(job.relative_to(folder)), labels[job]]
        if (summary := done.get(job)) is None:
            rows.append([*start, "failed"])
            shown.append([*start, "failed: see its log"])
            continue
        found = [summary["globals"].get(name) for name in names]
        status = "cut off" if summary["cut_off"] else "finished"
        score = [summary["objective"], summary["objective_error"], round(summary["seconds"]["total"])]
        rows.append([*start, status, *score, *(v[key] if v else "" for v in found for key in ("mean", "std"))])
        results = [estimate(name, summary) if name in summary["globals"] else "" for name in science]
        shown.append([*start, status, f"{score[0]:.2f} ± {score[1]:.2f}", str(score[2]), *results])
    if not jobs:
        return
    header += [f"{name}_{key}" for name in names for key in ("mean", "std")]
    write_csv(folder / "sweep.csv", header, [row + [""] * (len(header) - len(row)) for row in rows])
    if done:
        best = [job for job in jobs if job in done][:8]
        save(corner({f"{job.name}: {labels[job]}": Posterior.open(job) for job in best}), folder, "sweep")
    print(f"\n{text_table([*header[:4], 'seconds', *science], shown)}\n\n{RANKING}\nThe sweep is in {folder}")
