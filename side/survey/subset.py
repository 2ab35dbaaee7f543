"""Leaves samples or bands out of a survey that is already loaded, by name."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from side.errors import suggest
from side.survey.journal import Journal
from side.survey.lightcurve import LightCurve
from side.survey.rows import without
from side.survey.survey import Survey


def sample_names(survey: Survey) -> set[str]:
    return {name for names in survey.samples or () for name in names.split("+")}


def without_samples(survey: Survey, names: Sequence[str], journal: Journal) -> list[LightCurve]:
    """The curves without some samples' photometry. An SN that another sample saw too keeps that one's points."""
    known = {name.lower(): name for name in sample_names(survey)}
    for name in (name for name in names if name.lower() not in known):
        hint = suggest(name, known.values()) if known else "The survey has only one sample."
        journal.problems.append(f"survey.exclude_samples: there is no sample {name}. {hint}")
    gone, found = {known[name.lower()] for name in names if name.lower() in known}, []
    bands = [name for name, band in survey.bands.items() if band.sample in gone]
    for curve, own in zip(survey.curves, survey.samples or [""] * len(survey), strict=True):
        if not (left := [name for name in own.split("+") if name not in gone]):
            journal.leave_out(curve.snid, "in survey.exclude_samples")
        elif len(left) <= own.count("+"):
            curve = without(curve, np.isin(curve.band, bands), "in survey.exclude_samples", journal)
            found.append(replace(curve, sample="+".join(left)))
        else:
            found.append(curve)
    return found


def without_bands(survey: Survey, curves: list[LightCurve], names: Sequence[str], journal: Journal) -> list[LightCurve]:
    """The curves without some bands. In a joint survey, a name without its sample's stands for that band in all."""
    spellings = {key: {key, key.removeprefix(f"{band.sample}_")} for key, band in survey.bands.items()}
    for name in (name for name in names if not any(name in own for own in spellings.values())):
        journal.problems.append(f"survey.exclude_bands: the run has no band {name}. {suggest(name, spellings)}")
    if not (bands := [key for key, own in spellings.items() if own & set(names)]):
        return curves
    return [without(curve, np.isin(curve.band, bands), "in survey.exclude_bands", journal) for curve in curves]
