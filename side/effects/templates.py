"""The templates of other transients that `effects=[contaminants]` may name, with their luminosity functions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from side.errors import SideError, choice, number, suggest

KEY, DATASET = "priors.effects.contaminants", "core_collapse"
_LUMINOSITIES = {
    "observed": ("R", {
        "Ib": (-17.01, 0.41), "Ic": (-16.04, 1.28), "IIb": (-16.65, 1.30),
        "IIP": (-15.66, 1.23), "IIL": (-17.44, 0.64), "IIn": (-16.86, 1.61),
    }),
    "dust_free": ("B", {
        "Ib": (-17.45, 1.12), "Ic": (-17.66, 1.18), "IIb": (-16.99, 0.92),
        "IIP": (-16.75, 0.98), "IIL": (-17.98, 0.86), "IIn": (-18.53, 1.36),
    }),
}  # fmt: skip
"""A band, and each type's mean and deviation of peak absolute magnitude in it. Ic-BL counts as Ic. The `observed` ones
(Li et al. 2011) include the hosts' dust, as the templates' colours do. Richardson et al. (2014) took it out of
theirs."""
TYPES = tuple(_LUMINOSITIES["observed"][1])
_STRIPPED = ("Ib", "Ic", "IIb")
"""The types that have lost their envelopes. They are powered by nickel, as a Ia is, and so can mimic one."""
CORE_COLLAPSE = {
    **dict.fromkeys(("2005bf", "2007Y"), "Ib"),
    **dict.fromkeys(("2004fe", "1998bw", "2006aj", "2012ap"), "Ic"),
    **{"2009N": "IIP", "2009kr": "IIL", "2011ei": "IIb"},
    **dict.fromkeys(("2006aa", "2008fq", "2009ip"), "IIn"),
}
"""The templates of Vincenzi et al. (2019) that side fetches, with their host dust left in."""


@dataclass(frozen=True)
class Template:
    """A name of `CORE_COLLAPSE` or a file.

    Attributes:
        magnitude: The mean of its peak absolute magnitude in `band`.
        scatter: The standard deviation of that magnitude.
        share: The template's weight in the mix of contaminants, relative to the other templates'.
    """

    path: str
    magnitude: float = -18.0
    scatter: float = 1.2
    band: str = "B"
    share: float = 1.0

    @property
    def hydrogen_rich(self) -> bool:
        """Whether it is a packaged template of a IIP, a IIL or a IIn."""
        return self.path in CORE_COLLAPSE and CORE_COLLAPSE[self.path] not in _STRIPPED


def _entry(option: Any, luminosities: str) -> Template:
    """One template. Its share is NaN unless the user gives it."""
    options = dict(option) if isinstance(option, Mapping) else {"path": option}
    if "path" not in options or options.keys() - {"path", "magnitude", "scatter", "share"}:
        raise SideError(f"{KEY}.templates: {option} must be a name, a file, or {{path, magnitude, scatter, share}}.")
    path = str(options["path"])
    if path not in CORE_COLLAPSE and not set("./") & set(path) and not Path(path).exists():
        raise SideError(f"{KEY}.templates has no {path}. {suggest(path, [DATASET, *CORE_COLLAPSE])}")
    band, by_type = _LUMINOSITIES[luminosities]
    mean, scatter = by_type.get(CORE_COLLAPSE.get(path, ""), (Template.magnitude, Template.scatter))
    return Template(
        path,
        number(f"{KEY}.templates.magnitude", options.get("magnitude", mean), -30, -5),
        number(f"{KEY}.templates.scatter", options.get("scatter", scatter), 0, 5),
        band if path in CORE_COLLAPSE and "magnitude" not in options else Template.band,
        number(f"{KEY}.templates.share", options["share"], 0) if "share" in options else math.nan,
    )


def entries_of(
    option: Sequence[Any] | str | None, shares: Mapping[str, float] | None = None, luminosities: str = "dust_free"
) -> list[Template]:
    """The templates that the `templates` option lists, with shares that sum to 1.

    A type's share is divided among its templates. A template of no known type gets that of an average one.
    """
    choice(f"{KEY}.luminosities", luminosities, _LUMINOSITIES)
    if not isinstance(shares, Mapping | None):
        raise SideError(
            f"{KEY}.shares must give each type's share, as in {{IIP:0.5,Ib:0.1}}, or be null for equal ones."
        )
    by_type = {choice(f"{KEY}.shares", k, TYPES): number(f"{KEY}.shares.{k}", v, 0) for k, v in (shares or {}).items()}
    listed = option if isinstance(option, list | tuple) else [option] * (option is not None)
    found = [_entry(own, luminosities) for entry in listed for own in (CORE_COLLAPSE if entry == DATASET else [entry])]
    types = [CORE_COLLAPSE.get(template.path, "") for template in found]

    def share(template: Template, kind: str) -> float:
        if not math.isnan(template.share):
            return template.share
        return by_type[kind] / types.count(kind) if kind in by_type else 1 / len(found)

    parts = list(map(share, found, types))
    if found and not sum(parts):
        raise SideError(f"{KEY}.shares leaves no template any share. Raise one, or set templates=[].")
    return [replace(template, share=part / sum(parts)) for template, part in zip(found, parts, strict=True)]
