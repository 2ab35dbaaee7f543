"""What happened while a survey was read: problems, warnings and everything left out."""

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
        read: Points read, by SN.
        points_left_out: Number of points, by reason.
        left_out: Names of whole SNe, by reason.
    """

    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    read: dict[str, int] = field(default_factory=dict)
    points_left_out: Counter[str] = field(default_factory=Counter)
    left_out: dict[str, list[str]] = field(default_factory=dict)

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Note a SideError as a problem, and carry on after the block."""
        try:
            yield
        except SideError as error:
            self.problems.append(str(error))

    def leave_out(self, snid: str, reason: str) -> None:
        self.left_out.setdefault(reason, []).append(snid)

    def cuts(self) -> list[str]:
        """One line for each reason that removed something."""
        lines = [f"{count} points left out: {reason}" for reason, count in self.points_left_out.items() if count]
        return lines + [f"{len(sne)} SNe left out: {why} ({listing(sne, 40)})" for why, sne in self.left_out.items()]

    def raise_problems(self, most: int | None = 20) -> None:
        if len(self.problems) == 1:
            raise SideError(self.problems[0])
        if self.problems:
            lines = [f"{len(self.problems)} problems in the survey:", *self.problems[:most]]
            if most and len(self.problems) > most:
                lines.append("... python -m side.inspect, with the same options, lists them all.")
            raise SideError("\n  ".join(lines))
