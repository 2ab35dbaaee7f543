"""What happened while a survey was read: problems, warnings and everything left out."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from side.errors import SideError, listing


@dataclass
class Journal:
    """Collects faults instead of stopping at the first, so that a user can mend them in one go.

    Attributes:
        problems: Faults that stop an analysis.
        warnings: Choices made for the user, and doubts.
        notes: Like warnings, but about what the user need not act on.
        read: Points read, by SN.
        points_left_out: Number of points, by reason.
        left_out: Names of whole SNe, by reason.
        fates: In a joint survey, what became of each SAMPLE/SN that is not kept under its own name.
        lenient: Readers mark faulty rows for the cuts to judge, and do not refuse them.
        kcors: The kcor files that SNANA simulations say they were made with.
        unread: The columns and keys that the user has been told are not understood.
    """

    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    read: dict[str, int] = field(default_factory=dict)
    points_left_out: Counter[str] = field(default_factory=Counter)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    fates: dict[str, str] = field(default_factory=dict)
    lenient: bool = field(default=False, compare=False)
    kcors: list[str] = field(default_factory=list, compare=False)
    unread: list[str] = field(default_factory=list, compare=False)
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Note a SideError as a problem, and carry on after the block."""
        try:
            yield
        except SideError as error:
            self.problems.append(str(error))

    def count_read(self, snid: str, points: int) -> None:
        self.read[snid] = self.read.get(snid, 0) + points

    def demote(self, pattern: str) -> None:
        """Turn the warnings that match into notes."""
        self.notes += by_cause([text for text in self.warnings if re.search(pattern, text)])
        self.warnings = [text for text in self.warnings if not re.search(pattern, text)]

    def leave_out(self, snid: str, reason: str, sample: str = "") -> None:
        self.left_out.setdefault(reason, []).append(snid)
        if sample:
            self.fates[f"{sample}/{snid}"] = reason

    def absorb(self, other: "Journal", sample: str) -> None:
        """Add the journal of one sample of a joint survey."""
        self.problems += [f"{sample}: {text}" for text in other.problems]
        self.warnings += [f"{sample}: {text}" for text in other.warnings]
        self.notes += [f"{sample}: {text}" for text in other.notes]
        self.points_left_out.update(other.points_left_out)
        self.read |= {f"{sample}/{snid}": count for snid, count in other.read.items()}
        for reason, snids in other.left_out.items():
            for snid in snids:
                self.leave_out(snid, reason, sample)

    def cuts(self) -> list[str]:
        """One line for each reason that removed something, and then the notes."""
        lines = [f"{count} points left out: {reason}" for reason, count in self.points_left_out.items() if count]
        lines += [f"{len(sne)} SNe left out: {why} ({listing(sne, 20)})" for why, sne in self.left_out.items()]
        return lines + self.notes

    def raise_problems(self, most: int | None = 20) -> None:
        if len(self.problems) == 1:
            raise SideError(self.problems[0])
        if causes := by_cause(self.problems):
            lines = [f"{len(self.problems)} problems in the survey:", *causes[:most]]
            if len(causes[:most]) < len(self.problems):
                lines.append("python -m side.inspect, with the same options, writes each of them to problems.txt.")
            raise SideError("\n  ".join(lines))


_SUBJECT = re.compile(r"(.+?)(, (line|row) \d+)?(: | has | is | names | \()")
_PARTICULARS = re.compile(r"\S*[/\\\d]\S*|'[^']*'|\([^)]*\)")
_FEW = 3


def by_cause(messages: list[str]) -> list[str]:
    """Messages that differ only in names and numbers become one, with their count and a few of the names."""
    groups: dict[str, list[tuple[str, str]]] = {}
    for text in dict.fromkeys(messages):
        found = None if text.startswith(("Unknown", "survey.", "In SURVEY")) else _SUBJECT.match(text)
        cause = _PARTICULARS.sub("", text[found.end(1) :]) if found else text
        groups.setdefault(cause, []).append((found[1].rpartition("/")[2] if found else "", text))
    lines = []
    for group in groups.values():
        names = list(dict.fromkeys(name for name, _ in group[1:]))
        alike = f"{group[0][1]} The same for {len(group) - 1} more: {listing(names, 5)}."
        lines += [text for _, text in group] if len(group) <= _FEW else [alike]
    return lines
