"""From the labels in a survey's files to the names of filters."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from side.errors import listing, suggest
from side.survey.bands import BandLibrary
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve

_CSP = {name: f"{name}_CSP" for name in "ugriB"} | {"Y": "Y_RC", "J": "J_RC1", "H": "H_RC"}
_CSP_SNANA = {"n": "V_CSP", "m": "V_CSP_3014", "o": "V_CSP_3009", "j": "J_RC2", "y": "Y_WIRC"}
_CSP_SNOOPY = {"V": "V_CSP", "V0": "V_CSP_3014", "V1": "V_CSP_3009", "Jrc2": "J_RC2"} | {
    f"{name}dw": f"{name}_WIRC" for name in "YJH"
}
BAND_MAPS = {
    "csp": _CSP | _CSP_SNANA | _CSP_SNOOPY,
    "foundation": {name: f"{name}_PS1" for name in "griz"},
    "ps1": {name: f"{name}_PS1" for name in "grizy"},
    "des": {name: f"{name}_DES" for name in "ugrizy"} | {"Y": "y_DES"},
    "lsst": {name: f"{name}_LSST" for name in "ugrizy"} | {"Y": "y_LSST"},
    "ztf": {name: f"p48{name}" for name in "gri"} | {"R": "p48r"},  # as ANTARES calls it
    "yse": {name: f"{name}_PS1" for name in "grizy"} | {"X": "p48g", "Y": "p48r"},
    "atlas": {name: f"{name}_ATLAS" for name in "co"},
    "none": {},
}
"""A survey's own band names, and the filters that they mean."""

MAP_OF_SURVEY = {name.upper(): name for name in BAND_MAPS} | {"PS1MD": "ps1"}
"""The map that a file's SURVEY key selects."""
_SWIFT, _STANDARD = {name: f"{name}_SWIFT" for name in "UBV"}, {name: name for name in "UBVRIJHK"}
_INSTRUMENTS = BAND_MAPS | {"ps1md": BAND_MAPS["ps1"], "decam": BAND_MAPS["des"], "swift": _SWIFT, "uvot": _SWIFT}
_INSTRUMENTS |= dict.fromkeys(("bessell", "2mass"), _STANDARD)
_FULL_NAME = re.compile(rf"(?i)({'|'.join(sorted(_INSTRUMENTS, key=len, reverse=True))})[-_: ]*(\w+)(/\w)?")
"""Such as LSST-g, CSP-B/e, ps1::r and ztfg."""
_CODED_SURVEYS = re.compile(r"(?i)KAIT|LOSS|ASASSN|CFA|\w+_COMBINED")
_CODE_LETTERS = set("ADEF")
"""No standard filter has these. A survey that uses them counts through the alphabet, so its B need not be B."""


def by_full_name(label: str) -> str | None:
    if not (found := _FULL_NAME.fullmatch(label)):
        return None
    known = _INSTRUMENTS[found[1].lower()]
    spellings = (
        (found[2].upper(), found[2]) if label in ("cspb", "cspv", "cspj", "cspy") else (found[2], found[2].swapcase())
    )
    return next((known[band] for band in spellings if band in known), None)


@dataclass
class Namer:
    """Names labels, and remembers which single letters were taken at face value.

    Attributes:
        sample: The survey's own name, which a joint one puts before its bands'.
        labels: All of those in each SURVEY's files.
        seen: Every spelling of every band met.
        assumed: Letters that stand for the standard filter of that name.
        coded: By SURVEY, letters that cannot be trusted to.
    """

    band_map: str | Mapping[str, str]
    library: BandLibrary
    sample: str
    labels: dict[str, set[str]] = field(default_factory=dict)
    seen: set[str] = field(default_factory=set)
    assumed: set[str] = field(default_factory=set)
    coded: dict[str, set[str]] = field(default_factory=dict)

    def apply(
        self, curves: list[LightCurve], excluded: Sequence[str], only: Sequence[str] | None, journal: Journal
    ) -> list[LightCurve]:
        """The curves with filters' names, and without the bands that are cut under any of their spellings."""
        for curve in curves:
            self.labels.setdefault(curve.survey, set()).update(curve.band.tolist())
        names, wanted, filters = {}, {}, set(self.library.names)
        for survey, label in ((survey, label) for survey, labels in self.labels.items() for label in labels):
            name = names[survey, label] = self.name(label, survey)
            self.seen |= (spellings := {label, name, f"{self.sample}_{name}"})
            wanted[survey, label] = not spellings & {*excluded} and (only is None or bool(spellings & {*only}))
            if wanted[survey, label]:
                self.note_use(label, name, survey)
        named, unknown = [], dict[str, list[str]]()
        for curve in curves:
            labels, which = np.unique(curve.band, return_inverse=True)
            keys = [(curve.survey, label) for label in labels.tolist()]
            for i, key in enumerate(keys):
                if not wanted[key]:
                    journal.points_left_out[f"band {names[key]} is excluded"] += int((which == i).sum())
                elif names[key] not in filters or len(self.library.kcor_candidates(names[key])) > 1:
                    unknown.setdefault(names[key], []).append(curve.origin or curve.snid)
            band, keep = np.array([names[key] for key in keys])[which], np.array([wanted[key] for key in keys])[which]
            named.append(replace(curve, band=band).take(keep))
        for label in [label for label in unknown if self.library.has_kcor]:
            if problem := self._kcor_problem(label):
                journal.problems.append(f"{unknown.pop(label)[0]}: {problem}")
        journal.problems += _unknown_bands(unknown, filters) + self.problems()
        journal.warnings += self.warnings()
        return named

    def name(self, label: str, survey: str) -> str:
        """The filter's name. One that is not known is the label itself."""
        own = {str(k): str(v) for k, v in self.band_map.items()} if isinstance(self.band_map, Mapping) else {}
        if label in own:
            return self.library.kcor_name(own[label]) or own[label]
        if self.library.has_kcor:
            return self.library.kcor_name(label) or label
        preset = MAP_OF_SURVEY.get(survey.upper(), "none") if own or self.band_map in ("auto", {}) else self.band_map
        known = BAND_MAPS[str(preset)]
        return known.get(label) or (label if label in self.library.names else by_full_name(label) or label)

    def _kcor_problem(self, label: str) -> str:
        """Why the kcor file, which has the letter that ends this label, does not name its filter."""
        if len(several := self.library.kcor_candidates(label)) > 1:
            return f"the band {label} could be {' or '.join(several)} of survey.kcor. Choose one in survey.band_map."
        if label[-2:-1] in ("/", "-") and (others := self.library.kcor_candidates(label[-1])):
            return (
                f"survey.kcor has no filter ({label}), and gives its letter to another ({others[0]}). Give the kcor"
                " file that belongs to these light curves, or name each filter in survey.band_map."
            )
        return ""

    @property
    def _map_is_named(self) -> bool:
        """Whether the user has said whose bands these are. No letter is then taken for a standard filter."""
        return isinstance(self.band_map, str) and self.band_map != "auto"

    def note_use(self, label: str, name: str, survey: str) -> None:
        """Record that a band is analysed."""
        chosen = self.band_map == "none" or (isinstance(self.band_map, Mapping) and label in self.band_map)
        if label == name and len(name) == 1 and name in self.library.packaged and not chosen:
            if (
                self._map_is_named
                or self.library.has_kcor
                or _CODED_SURVEYS.match(survey)
                or _CODE_LETTERS & self.labels[survey]
            ):
                self.coded.setdefault(survey, set()).add(name)
            else:
                self.assumed.add(name)

    def problems(self) -> list[str]:
        if self.coded and self._map_is_named:
            letters = ", ".join(sorted({letter for own in self.coded.values() for letter in own}))
            return [
                f"survey.band_map={self.band_map} has no band {letters}. Name each filter, as in"
                " 'survey.band_map={R:p48r}', or put those bands in survey.exclude_bands."
            ]
        return [
            f"In SURVEY {survey or '(unnamed)'} the letters {', '.join(sorted(letters))} need not mean the filters of"
            " those names. Give its kcor file in survey.kcor, or name each filter in survey.band_map."
            for survey, letters in self.coded.items()
        ]

    def warnings(self) -> list[str]:
        text = (
            f"The bands {', '.join(sorted(self.assumed))} are taken as the standard Johnson-Cousins or 2MASS filters."
            " If they are a survey's own, set survey.band_map."
        )
        return [text] * bool(self.assumed)


def _unknown_bands(origins: Mapping[str, list[str]], filters: set[str]) -> list[str]:
    cure = (
        "Name its filter in survey.band_map, give the survey's kcor file in survey.kcor, add a curve with"
        " survey.filters, or put it in survey.exclude_bands."
    )
    if len(origins) > 3:
        files = list(dict.fromkeys(origin for own in origins.values() for origin in own))
        return [f"Unknown bands {listing(sorted(origins), 40)} in {listing(files, 2)}. For each: {cure}"]
    return [
        f"Unknown band {name!r} in {listing(own, 2)}. {suggest(name, filters)} {cure}" for name, own in origins.items()
    ]
