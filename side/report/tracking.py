"""Logging to metrics.csv and to Weights & Biases: one wandb run a job, on one step axis across rounds."""

import io
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any

from side.errors import SideError, choice
from side.files import read_csv, read_json, write_csv
from side.simulator.blinding import without_phrase

log = logging.getLogger(__name__)
_MODES = ("online", "offline", "disabled")
_WANDB_MODES = {mode: mode for mode in _MODES} | {"dryrun": "offline", "run": "online", "shared": "online"}
"""What each value of wandb's own variable means."""
_CHECKPOINT = (
    "network.safetensors",
    "compression.safetensors",
    "survey.safetensors",
    "model.safetensors",
    "config.yaml",
    "diagnostics.json",
)


def _has_key() -> bool:
    """Whether wandb finds credentials for its own server. Nothing is asked of the user or sent."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    mode = os.environ.pop("WANDB_MODE", None)  # offline, wandb would not look
    try:
        with redirect_stderr(io.StringIO()):
            return wandb.login(prompt=False, verify=False)
    except wandb.Error as error:
        raise SideError(
            f"wandb cannot use its credentials ({error}). Run `wandb login --relogin`, or use logger=offline."
        ) from None
    finally:
        os.environ.update({} if mode is None else {"WANDB_MODE": mode})


def metric_rows(records: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A row for each epoch, with its round's bounds, and a row for each finished round's posterior."""
    rows, offset = [], 0
    for number, record in enumerate(records, 1):
        ends = {
            f"bounds/{name}/{side}": end
            for name, box in record["box"].items()
            for side, end in zip(("low", "high"), box, strict=True)
        }
        bounds = {key: end for key, end in ends.items() if end is not None}
        rows += [{"round": number, **row, "step": offset + row["step"], **bounds} for row in record["history"]]
        offset = rows[-1]["step"]
        if "globals" in record:
            found = {
                f"posterior/{n}/{key}": value[key] for n, value in record["globals"].items() for key in ("mean", "std")
            }
            rows.append({"round": number, "step": offset, **found})
    return rows


class Tracker:
    """conf/logger/wandb.yaml explains each option. The mode is passed to each run, never set for the process."""

    def __init__(
        self,
        mode: str = "auto",
        project: str = "side",
        entity: str | None = None,
        name: str | None = None,
        group: str | None = None,
        tags: Sequence[str] = (),
    ) -> None:
        self.mode: Any = choice("logger.mode", mode, ("auto", *_MODES))
        if mode == "auto":
            asked = _WANDB_MODES[choice("WANDB_MODE", os.environ.get("WANDB_MODE") or "online", _WANDB_MODES)]
            self.mode = "offline" if asked == "online" and not _has_key() else asked
        if mode == "online" and not _has_key():
            raise SideError("logger.mode=online needs an API key. Run `wandb login`, or use logger=offline.")
        self.options: dict[str, Any] = {"project": str(project), "entity": entity, "tags": [str(tag) for tag in tags]}
        self.name, self.group = name, group
        self.wandb: Any = None

    @contextmanager
    def run(
        self, folder: Path, run: Mapping[str, Any], config: Mapping[str, Any], group: str | None = None
    ) -> Iterator[None]:
        """Open the job's wandb run, and close it whatever happens.

        Args:
            run: The content of run.json, whose id holds when a run is resumed or validated.
        """
        self.path = folder / "metrics.csv"
        self.logged = len(read_csv(self.path)) if self.path.exists() else 0
        if self.mode != "disabled":
            self._start(folder, run, config, group)
        status = 1
        try:
            yield
            status = 0
        finally:
            if self.wandb is not None:
                where = Path(self.wandb.dir).parent
                self.wandb.finish(exit_code=status)
                self.wandb = None
                if self.mode == "offline":
                    log.info("wandb is offline. To upload this run: wandb sync %s", where)

    def _start(self, folder: Path, run: Mapping[str, Any], config: Mapping[str, Any], group: str | None) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        shown = without_phrase(config)
        self.blind = shown != config  # wandb's own record of the command would then hold the phrase
        try:
            self.wandb = wandb.init(
                **self.options,
                dir=folder,
                id=run["id"],
                name=str(self.name or " ".join(without_phrase(run["overrides"])) or "default"),
                group=self.group or group,
                config=shown,
                mode=self.mode,
                resume="allow" if self.mode == "online" else None,
                reinit="create_new",
                settings=wandb.Settings(
                    silent=True,
                    console="off",
                    x_disable_meta=self.blind,
                    x_disable_stats=self.mode == "offline",
                    init_timeout=30,
                ),
            )
        except wandb.Error as error:
            raise SideError(
                f"wandb could not start ({error}). Check the logger's options, or use logger=offline."
            ) from None
        self.wandb.define_metric("*", step_metric="step")
        if self.mode == "online":
            log.info("Logging to %s", self.wandb.url)

    def rounds(self, records: list[dict[str, Any]]) -> None:
        rows = metric_rows(records)
        for row in rows[self.logged :] if self.wandb is not None else ():
            self.wandb.log(row)
        self.logged = max(self.logged, len(rows))
        header = list(dict.fromkeys(key for row in rows for key in row))
        write_csv(self.path, header, [[row.get(key, "") for key in header] for row in rows])

    def results(self, folder: Path) -> None:
        """Log the posterior, the table of SNe, the figures and the checkpoint."""
        if self.wandb is None:
            return
        import wandb

        summary, rows = read_json(folder / "summary.json"), read_csv(folder / "supernovae.csv")
        facts = {f"{name}/{key}": value for name, found in summary["globals"].items() for key, value in found.items()}
        facts |= {f"bias/{name}": found["mean"] for name, found in summary.get("bias", {}).items()}
        facts["blind"] = summary.get("blind", False)
        self.summarise(
            folder, facts | {key: summary[key] for key in ("objective", "objective_error", "warnings", "cut_off")}
        )
        data = [[value if key in ("snid", "survey") else float(value) for key, value in row.items()] for row in rows]
        self.wandb.log({"supernovae": wandb.Table(columns=list(rows[0]), data=data)})
        artifact = wandb.Artifact(f"checkpoint-{self.wandb.id}", type="model")
        for name in (name for name in _CHECKPOINT if (folder / name).exists()):
            if self.blind and name == "config.yaml":
                continue
            artifact.add_file(str(folder / name), policy="immutable", skip_cache=True)
        self.wandb.log_artifact(artifact)

    def summarise(self, folder: Path, facts: Mapping[str, Any]) -> None:
        """Add to the run's summary, and log every figure in its folder."""
        if self.wandb is not None:
            import wandb

            self.wandb.summary.update(dict(facts))
            self.wandb.log(
                {f"figures/{path.stem}": wandb.Image(str(path)) for path in (folder / "figures").glob("*.png")}
            )
