"""The templates of other transients that `effects=[contaminants]` may name, with their luminosity functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from side.errors import SideError, number, suggest

KEY, DATASET = "priors.effects.contaminants", "core_collapse"
_LUMINOSITIES = {
    "Ib": (-17.45, 1.12),
    "Ic": (-17.66, 1.18),
    "IIb": (-16.99, 0.92),
    "IIP": (-16.75, 0.98),
    "IIL": (-17.98, 0.86),
    "IIn": (-18.53, 1.36),
}
"""The mean and deviation of peak absolute B magnitudes (Richardson et al. 2014). They count Ic-BL as Ic."""
CORE_COLLAPSE = {
    **dict.fromkeys(("2005bf", "2007Y"), "Ib"),
    **dict.fromkeys(("2004fe", "1998bw", "2006aj", "2012ap"), "Ic"),
    **{"2009N": "IIP", "2009kr": "IIL", "2011ei": "IIb"},
    **dict.fromkeys(("2006aa", "2008fq", "2009ip"), "IIn"),
}
"""The templates of Vincenzi et al. (2019) that side fetches, with their host dust left in."""


@dataclass(frozen=True)
class Template:
    """A name of `CORE_COLLAPSE` or a file, with the mean and deviation of its peak absolute B magnitude."""

    path: str
    magnitude: float = -18.0
    scatter: float = 1.2


def entries_of(option: Sequence[Any] | str | None) -> list[Template]:
    """The templates that the `templates` option lists."""
    found = []
    for entry in option if isinstance(option, list | tuple) else [option] * (option is not None):
        for own in CORE_COLLAPSE if entry == DATASET else [entry]:
            options = dict(own) if isinstance(own, Mapping) else {"path": own}
            if "path" not in options or options.keys() - {"path", "magnitude", "scatter"}:
                raise SideError(f"{KEY}.templates: {own} must be a name, a file, or {{path, magnitude, scatter}}.")
            path = str(options["path"])
            if path not in CORE_COLLAPSE and not set("./") & set(path) and not Path(path).exists():
                raise SideError(f"{KEY}.templates has no {path}. {suggest(path, [DATASET, *CORE_COLLAPSE])}")
            mean, scatter = _LUMINOSITIES.get(CORE_COLLAPSE.get(path, ""), (Template.magnitude, Template.scatter))
            mean = number(f"{KEY}.templates.magnitude", options.get("magnitude", mean), -30, -5)
            found.append(
                Template(path, mean, number(f"{KEY}.templates.scatter", options.get("scatter", scatter), 0, 5))
            )
    return found
