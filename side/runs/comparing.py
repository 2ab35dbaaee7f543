"""Any number of runs side by side."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from side.errors import SideError, listing, suggest
from side.files import write_json
from side.inference.posterior import Posterior
from side.report import tables
from side.report.comparison import differences, locals_plot
from side.report.corner import corner
from side.report.notebook import as_html
from side.report.style import save, stamped
from side.runs.result import Result, open_result
from side.training.records import box_of

log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False)
class Comparison:
    """Runs by their labels, and the globals that are shown. Shifts are measured from the last run, the reference."""

    runs: dict[str, Result]
    parameters: list[str]

    @cached_property
    def _posteriors(self) -> dict[str, Posterior]:
        return {label: run.posterior for label, run in self.runs.items()}

    @property
    def blind(self) -> bool:
        return any(run.facts.get("blind") for run in self.runs.values())

    @cached_property
    def differences(self) -> dict[str, dict[str, Any]]:
        """For each run but the last, its `globals`' and `locals`' shifts in the reference's σ, and ratios of width."""
        *others, (_, reference) = self._posteriors.items()
        return {label: differences(posterior, reference) for label, posterior in others}

    def plot(self) -> Figure:
        """A corner plot of every run."""
        first = next(iter(self.runs.values()))
        shown = {k: p.only([n for n in self.parameters if n in p.globals]) for k, p in self._posteriors.items()}
        population = first.model()[1].truncated(box_of({"box": first.facts.get("box", {})}))
        covered = set(self.parameters) <= population.globals.keys()
        return stamped(
            corner(shown, first.facts["truth"], population if covered else None, self.parameters), self.blind
        )

    def save(self, folder: str | Path) -> None:
        """Write comparison.json and the figures. Its top level and locals.png compare the first run with the last."""
        folder, labels, runs = Path(folder), list(self.runs), list(self.runs.values())
        found = self.differences.get(labels[0], {"globals": {}, "locals": {}})
        each = {label: {"run": str(run.folder), **self.differences.get(label, {})} for label, run in self.runs.items()}
        ends = {"run": str(runs[0].folder), "reference": str(runs[-1].folder), "blind": self.blind}
        write_json(folder / "comparison.json", ends | found | {"runs": each})
        if self.parameters:
            save(self.plot(), folder, "globals")
        if found["locals"]:
            first, last = (self._posteriors[label] for label in (labels[0], labels[-1]))
            save(locals_plot(first, last, [labels[0], labels[-1]], runs[0].survey.truth), folder, "locals")

    def _tables(self) -> list[tables.Table]:
        facts = [run.facts for run in self.runs.values()]
        rows = [
            [k, *(tables.estimate(k, own) if k in own["globals"] else "" for own in facts)] for k in self.parameters
        ]
        found = [("BLIND. " * self.blind + "Each run's posterior.", ["parameter", *self.runs], rows)] * bool(rows)
        for label, own in self.differences.items():
            shifts = ((name, own["globals"][name]) for name in self.parameters if name in own["globals"])
            rows = [[name, f"{v['shift']:+.2f}", f"{v['width']:.2f}"] for name, v in shifts]
            rows += [[name, f"{v['shift']:.2f} rms", f"{v['width']:.2f} median"] for name, v in own["locals"].items()]
            header = ["parameter", "shift [σ of the reference]", "width ratio"]
            found.append((f"{label} against {list(self.runs)[-1]}.", header, rows))
        return found

    def __repr__(self) -> str:
        return "\n\n".join(f"{caption}\n\n{tables.text_table(head, rows)}" for caption, head, rows in self._tables())

    def _repr_html_(self) -> str:
        return as_html(self._tables(), figures=[self.plot()] if self.parameters else [])


def compare_runs(
    *runs: Result | str | Path,
    labels: Sequence[str] | None = None,
    parameters: Sequence[str] | None = None,
    trust: bool = False,
) -> Comparison:
    """Put finished runs, or their folders, side by side. The last is the reference.

    Args:
        labels: One for each run. By default, their methods if those differ, and otherwise their folders' names.
        parameters: The globals to show. By default, those that are no nuisances.
    """
    opened = [run if isinstance(run, Result) else open_result(run, trust) for run in runs]
    if not opened:
        raise SideError("There are no runs to compare. Give their folders, as in runs=[RUN,OTHER,REFERENCE].")
    facts = [run.facts for run in opened]
    if labels is not None and not len(set(map(str, labels))) == len(labels) == len(opened):
        raise SideError(f"labels must give each of the {len(opened)} runs a different name, not {list(labels)}.")
    usual = [own["method"] for own in facts], [run.folder.resolve().name[-30:] for run in opened]
    numbered = [f"{number}: {name}" for number, name in enumerate(usual[1], 1)]
    labels = labels or next(names for names in (*usual, numbered) if len(set(names)) == len(opened))
    known = {name for own in facts for name in own["globals"]}
    for name in (name for name in parameters or () if name not in known):
        raise SideError(f"parameters: no run has a free global {name}. {suggest(name, known)}")
    names = list(dict.fromkeys(parameters or (name for own in facts for name in tables.science_names(own))))
    found = Comparison(dict(zip(map(str, labels), opened, strict=True)), names)
    _warn(found)
    return found


def _warn(comparison: Comparison) -> None:
    snids = [set(posterior.snids) for posterior in comparison._posteriors.values()]
    if unshared := sorted(set.union(*snids) - set.intersection(*snids)):
        log.warning("Warning: %d SNe are not in every run, such as %s.", len(unshared), listing(unshared, 5))
    if len({run.model()[0].blind for run in comparison.runs.values()}) > 1:
        log.warning(
            "Warning: The runs are not blinded alike, so their difference includes a secret offset, and may give it"
            " away. Refit them with one blind option."
        )
    elif comparison.blind:
        log.info("BLIND: all runs are moved by the same secret offset, so their differences are true.")
