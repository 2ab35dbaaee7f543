"""Several surveys as one, each with its own files, bands, calibration and cuts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from side.errors import SideError, listing, suggest
from side.survey.bands import Band
from side.survey.datasets import Files
from side.survey.duplicates import clock_warnings, merged, same_objects
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve
from side.survey.rows import without
from side.survey.source import Source
from side.survey.survey import Survey

_WHOLE = ("name", "exclude", "include", "exclude_samples", "like", "part_of", "selection")
"""Options that are not handed down to each sample."""


@dataclass(frozen=True, kw_only=True)
class Joint(Source):
    """Each band is renamed SAMPLE_BAND, since a calibration belongs to a survey and not to a filter.

    Attributes:
        samples: By name, a `Source`, or the options of `Files`. This survey's own options are their defaults.
    """

    samples: Any = field(default_factory=dict)

    def sources(self) -> dict[str, Source]:
        if not isinstance(self.samples, Mapping) or not self.samples:
            raise SideError("survey.samples is empty. Give each survey a name and a path, as docs/surveys.md shows.")
        known, found = {each.name for each in fields(Files)}, {}
        for name, own in self.samples.items():
            if not isinstance(own, Source | Mapping):
                raise SideError(f"survey.samples.{name} must hold options, as in {{path: FOLDER}}.")
            for key in own.keys() - known if isinstance(own, Mapping) else ():
                raise SideError(f"survey.samples.{name} has no key {key}. {suggest(key, known)}")
            options: dict[str, Any] = {} if isinstance(own, Source) else {**self.shared(), "name": str(name), **own}
            found[str(name)] = own if isinstance(own, Source) else Files(**options)
        return found

    def selections(self) -> list[tuple[str, Any]]:
        if self.selection is False or self.selection == "off":
            return []
        return [("", self.selection), *((name, source.selection) for name, source in self.sources().items())]

    def shared(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Source) if each.name not in _WHOLE}

    def examine(self, wavelengths: tuple[float, float]) -> tuple[list[LightCurve], Survey]:
        journal, read, kept, bands = Journal(), [], [], dict[str, Band]()
        for name, source in self.sources().items():
            include = self.include if source.include is None else source.include
            chosen = replace(source, exclude=(*source.exclude, *self.exclude), include=include, part_of=self)
            curves, survey = chosen.examine(wavelengths)
            journal.absorb(survey.journal, name)
            own_scatter = None if source.sigma_pec == self.sigma_pec else source.sigma_pec
            read += [replace(curve, sample=name) for curve in curves]
            for curve in survey.curves:
                scatter = own_scatter if curve.sigma_pec is None else curve.sigma_pec
                kept.append(replace(curve, sample=name, band=np.strings.add(f"{name}_", curve.band), sigma_pec=scatter))
            bands |= {f"{name}_{key}": replace(b, name=f"{name}_{key}", sample=name) for key, b in survey.bands.items()}
        self.check_names({curve.snid for curve in read}, journal)
        journal.warnings += clock_warnings(kept)
        curves = self._distinct(self._once_each(kept, read, journal), journal)
        return read, self.survey_of(curves, bands, journal)

    def _once_each(self, kept: list[LightCurve], read: list[LightCurve], journal: Journal) -> list[LightCurve]:
        """One curve for each SN. An SN that is excluded under any of its names goes altogether."""
        excluded = [curve for curve in read if curve.snid in self.exclude]
        found, shared = [], []
        for group in same_objects(kept + excluded):
            curves = [kept[i] for i in group if i < len(kept)]
            if len(curves) < len(group):
                for curve in curves:
                    journal.leave_out(curve.snid, "in survey.exclude", curve.sample)
                continue
            for curve in curves[1:]:
                verb = "a second copy of" if self.duplicates == "first" else "merged with"
                journal.fates[f"{curve.sample}/{curve.snid}"] = f"{verb} {curves[0].snid} of {curves[0].sample}"
                if self.duplicates != "first":
                    journal.count_read(
                        f"{curves[0].sample}/{curves[0].snid}", journal.read[f"{curve.sample}/{curve.snid}"]
                    )
                if self.duplicates == "first":
                    journal.left_out.setdefault("seen by an earlier survey", []).append(curve.snid)
            if len(curves) > 1 and self.duplicates != "first":
                whole = merged(curves, journal)  # the first survey's peak now serves the others' points too
                beyond = (whole.phase < self.phase[0]) | (whole.phase > self.phase[1])
                whole = without(whole, beyond & (np.arange(len(whole)) >= len(curves[0])), self.phase_reason, journal)
                curves = [whole.take(np.lexsort((whole.mjd, whole.band)))]
                shared.append(whole.snid)
            found.append(curves[0])
        if shared:
            journal.warnings.append(
                f"{len(shared)} SNe were seen by several surveys, and each is one SN with all of its light curves:"
                f" {listing(shared)}. survey.duplicates=first keeps only the first survey's."
            )
        return found

    @staticmethod
    def _distinct(curves: list[LightCurve], journal: Journal) -> list[LightCurve]:
        """Different SNe that have one name get their survey's before it."""
        first: dict[str, LightCurve] = {}
        found = [c if first.setdefault(c.snid, c) is c else replace(c, snid=f"{c.sample}_{c.snid}") for c in curves]
        for old, new in ((old, new) for old, new in zip(curves, found, strict=True) if old is not new):
            journal.fates[f"{old.sample}/{old.snid}"] = f"renamed {new.snid}"
            journal.warnings.append(f"{old.snid} names different SNe in two surveys. The later is renamed {new.snid}.")
        return found
