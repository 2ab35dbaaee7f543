"""From raw light curves to a survey: the options and cuts that every survey shares."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from side.errors import SideError, choice, integer, interval, listing, number, suggest
from side.survey.bands import BAND_MAPS, MAP_OF_SURVEY, Band, BandLibrary
from side.survey.journal import Journal
from side.survey.lightcurve import FLUX_PER_MAG, LightCurve
from side.survey.overrides import apply_overrides
from side.survey.peaks import settle_peak
from side.survey.readers.text import MAX_SUPERNOVAE
from side.survey.survey import Survey


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where a survey comes from, and what is kept of it. A subclass defines `read`.

    The `survey` block of conf/model.yaml explains each option.

    Attributes:
        like: An earlier survey on the same cadence. Its peaks are used, and the files need not hold what it excluded.
    """

    name: str = "survey"
    sigma_pec: float = 150.0
    error_floor: float = 0.01
    exclude: Sequence[str] = ()
    include: Sequence[str] | None = None
    exclude_bands: Sequence[str] = ()
    bands: Sequence[str] | None = None
    phase: Sequence[float] = (-10.0, 40.0)
    redshift: Sequence[float] | None = None
    min_points: int = 2
    need_masses: bool = False
    peaks: str = "auto"
    overrides: str | None = None
    band_map: str | Mapping[str, str] = "auto"
    zero_points: str | Mapping[str, Sequence[Any]] = "bayesn"
    filters: str | None = None
    like: Survey | None = None

    def __post_init__(self) -> None:
        number("survey.sigma_pec", self.sigma_pec, 0)
        number("survey.error_floor", self.error_floor, 0, 1)
        integer("survey.min_points", self.min_points)
        choice("survey.peaks", self.peaks, ("auto", "given", "estimate"))
        for end in interval("survey.phase", self.phase):
            number("survey.phase", end, -19, 85)
        if self.redshift is not None:
            interval("survey.redshift", self.redshift)
        if not isinstance(self.band_map, Mapping):
            choice("survey.band_map", self.band_map, ("auto", *BAND_MAPS))
        for key in ("exclude", "include", "exclude_bands", "bands"):
            if (value := getattr(self, key)) is not None:  # Hydra makes numbers of names such as 1338843
                object.__setattr__(self, key, tuple(map(str, value if isinstance(value, list | tuple) else [value])))

    def read(self, journal: Journal) -> list[LightCurve]:
        """The light curves as their files have them."""
        raise NotImplementedError

    def load(self, wavelengths: tuple[float, float]) -> Survey:
        """The survey after cuts, for a model that covers these rest wavelengths (Å)."""
        survey = self.examine(wavelengths)[1]
        survey.journal.raise_problems()
        return survey

    def examine(self, wavelengths: tuple[float, float]) -> tuple[list[LightCurve], Survey]:
        """Every light curve read, and the survey of those kept, whose journal lists the problems."""
        journal, library = Journal(), BandLibrary(self.zero_points, self.filters)
        curves = _distinct(self.read(journal), journal)
        if self.overrides is not None:
            with journal.catching():
                curves = apply_overrides(Path(self.overrides).expanduser(), curves, journal)
        if self.like is not None:
            peaks = {curve.snid: curve.peak_mjd for curve in self.like.curves}
            curves = [replace(curve, peak_mjd=peaks.get(curve.snid, curve.peak_mjd)) for curve in curves]
        chosen = self._name_bands(self._choose(curves, journal), library, journal)
        labels = {name for curve in chosen for name in set(curve.band)}
        bands = {name: library.band(name) for name in library.names if name in labels}
        usable = (curve for curve in _complete(chosen, journal) if bands.keys() >= set(curve.band))
        cut = (self._cut(curve, bands, wavelengths, journal) for curve in usable)
        kept = tuple(curve for curve in cut if curve is not None)
        if not kept and not journal.problems:
            reasons = "; ".join(journal.cuts() + journal.warnings) or "none were found"
            journal.problems.append(f"No SNe are left in the survey: {reasons}. Check survey.path and the cuts.")
        used = {name: bands[name] for name in sorted({str(name) for curve in kept for name in set(curve.band)})}
        return curves, Survey(self.name, kept, used, self.sigma_pec, self.error_floor, journal=journal)

    def subset(self, survey: Survey) -> Survey:
        """A survey that is already loaded, after these cuts of whole SNe and with this σ_pec."""
        journal = copy.deepcopy(survey.journal)
        earlier = [snid for snids in journal.left_out.values() for snid in snids]
        curves = replace(self, min_points=1)._choose(list(survey.curves), journal, earlier)
        if not curves:
            journal.problems.append(f"No SNe are left in the survey: {'; '.join(journal.cuts())}. Loosen the cuts.")
        journal.raise_problems()
        kept = np.isin(survey.snids, [curve.snid for curve in curves])
        truth = survey.truth and {name: value[kept] if value.ndim else value for name, value in survey.truth.items()}
        return replace(survey, curves=tuple(curves), sigma_pec=self.sigma_pec, truth=truth, journal=journal)

    def _choose(self, curves: list[LightCurve], journal: Journal, also_known: Sequence[str] = ()) -> list[LightCurve]:
        """Cuts of whole SNe. They come first, so that an excluded SN need not be complete."""
        known = {*also_known, *(curve.snid for curve in curves)}
        for key in ("exclude", "include") if self.like is None else ():
            for snid in (snid for snid in getattr(self, key) or () if snid not in known):
                journal.problems.append(f"survey.{key}: there is no SN {snid}. {suggest(snid, known)}")
        excluded, included = set(self.exclude), known if self.include is None else set(self.include)
        chosen = []
        for curve in curves:
            z = curve.z_c or curve.z
            if curve.snid in excluded or curve.snid not in included:
                journal.leave_out(
                    curve.snid, "in survey.exclude" if curve.snid in excluded else "not in survey.include"
                )
            elif len(curve) < self.min_points:
                journal.leave_out(curve.snid, f"fewer than {self.min_points} points")
            elif self.need_masses and curve.host_logmass is None:
                journal.leave_out(curve.snid, "no host mass")
            elif self.redshift and z and not self.redshift[0] <= z <= self.redshift[1]:
                journal.leave_out(curve.snid, "outside survey.redshift")
            else:
                chosen.append(curve)
        return chosen

    def _name_bands(self, curves: list[LightCurve], library: BandLibrary, journal: Journal) -> list[LightCurve]:
        """Give each point its filter's name, and apply the cuts by band, which take either name."""
        filters, seen, named = set(library.names), set[str](), []
        unknown: dict[str, list[str]] = {}
        for curve in curves:
            labels, which = np.unique(curve.band, return_inverse=True)
            mapping = self._band_map(curve)
            names = [mapping.get(label, label) for label in labels.tolist()]
            pairs = [{label, name} for label, name in zip(labels.tolist(), names, strict=True)]
            seen.update(*pairs)
            wanted = [not p & {*self.exclude_bands} and (self.bands is None or bool(p & {*self.bands})) for p in pairs]
            missing = [name for name, use in zip(names, wanted, strict=True) if use and name not in filters]
            for name in missing:
                unknown.setdefault(name, []).append(curve.origin or curve.snid)
            keep = np.array(wanted)[which]
            for i in np.flatnonzero(np.logical_not(wanted)):
                journal.points_left_out[f"band {names[i]} is excluded"] += int((which == i).sum())
            named.append(replace(curve, band=np.array(names)[which]).take(keep))
        for name, origins in unknown.items():
            journal.problems.append(
                f"Unknown band {name!r} in {listing(origins, 2)}. {suggest(name, filters)} Name its filter in"
                " survey.band_map, add a curve with survey.filters, or put it in survey.exclude_bands."
            )
        for key in ("exclude_bands", "bands") if self.like is None else ():
            for name in (name for name in getattr(self, key) or () if name not in seen | filters):
                journal.problems.append(f"survey.{key}: unknown band {name}. {suggest(name, seen or filters)}")
        plain = {name for curve in named if self.band_map == "auto" for name in set(curve.band) if len(name) == 1}
        if plain and self.filters is None:
            journal.warnings.append(
                f"The bands {', '.join(sorted(plain))} are taken as the standard Johnson-Cousins or 2MASS filters. If"
                " they are a survey's own, set survey.band_map."
            )
        return named

    def _band_map(self, curve: LightCurve) -> Mapping[str, str]:
        if isinstance(self.band_map, Mapping):
            own = {str(label): str(name) for label, name in self.band_map.items()}
            return BAND_MAPS[MAP_OF_SURVEY.get(curve.survey.upper(), "none")] | own
        return BAND_MAPS[MAP_OF_SURVEY.get(curve.survey.upper(), "none") if self.band_map == "auto" else self.band_map]

    def _cut(
        self, curve: LightCurve, bands: dict[str, Band], wavelengths: tuple[float, float], journal: Journal
    ) -> LightCurve | None:
        assert curve.z is not None
        for name in sorted(set(curve.band)):
            low, high = (edge / (1 + curve.z) for edge in bands[name].edges)
            if low < wavelengths[0] or high > wavelengths[1]:
                journal.points_left_out[f"band {name} is beyond the model's wavelengths"] += int(
                    sum(curve.band == name)
                )
                curve = curve.take(curve.band != name)
        if len(curve) >= self.min_points:
            if curve.peak_mjd is None and self.peaks == "given":
                journal.problems.append(
                    f"{curve.snid} has no peak. Add it to survey.overrides, or set survey.peaks=auto."
                )
                return None
            if (
                self.peaks != "given"
                and not (self.like and curve.peak_mjd)
                and not (curve.errors_final and curve.peak_mjd and self.peaks == "auto")
            ):
                curve = settle_peak(curve, bands, self.peaks == "estimate", journal)
            inside = (curve.phase >= self.phase[0]) & (curve.phase <= self.phase[1])
            journal.points_left_out[f"phase outside {self.phase[0]:g} to {self.phase[1]:g} d"] += int((~inside).sum())
            curve = curve.take(inside)
        if len(curve) < self.min_points:
            journal.leave_out(curve.snid, f"fewer than {self.min_points} points after cuts")
            return None
        rows = set(zip(curve.mjd.tolist(), curve.band.tolist(), curve.flux.tolist(), strict=True))
        if len(rows) < len(curve) and curve.flux.any():
            journal.warnings.append(
                f"{curve.snid} has exactly repeated rows ({len(curve) - len(rows)}), which count twice."
            )
        floor = 0 if curve.errors_final else self.error_floor * FLUX_PER_MAG * np.abs(curve.flux)
        curve = replace(curve, flux_err=np.maximum(curve.flux_err, floor))
        return curve.take(np.lexsort((curve.mjd, curve.band)))


def _distinct(curves: list[LightCurve], journal: Journal) -> list[LightCurve]:
    if len(curves) > MAX_SUPERNOVAE:
        raise SideError(f"The survey has more than the limit of {MAX_SUPERNOVAE:,} SNe. Analyse a part of them.")
    first: dict[str, LightCurve] = {}
    for curve in curves:
        journal.read.setdefault(curve.snid, len(curve))
        if (other := first.setdefault(curve.snid, curve)) is not curve:
            journal.problems.append(
                f"{curve.snid} is in both {other.origin} and {curve.origin}. Keep or merge into one."
            )
    return list(first.values())


def _complete(curves: list[LightCurve], journal: Journal) -> list[LightCurve]:
    """The SNe that have usable redshifts and MWEBV. One redshift stands in for the other, with a warning."""
    for lacking, other, words in (("z_c", "z", "cosmological"), ("z", "z_c", "heliocentric")):
        if names := [c.snid for c in curves if getattr(c, lacking) is None and getattr(c, other) is not None]:
            journal.warnings.append(
                f"No {words} redshift for {listing(names)}, so {other} stands in. Give {lacking} in survey.overrides."
            )
    complete = []
    for curve in (replace(c, z=c.z or c.z_c, z_c=c.z_c or c.z) for c in curves):
        limits = {"z": (1e-5, 10), "z_c": (1e-5, 10), "z_err": (0, 1), "mwebv": (0, 10)}
        faults = [
            f"no {name.upper() if name == 'mwebv' else name}" if value is None else f"an impossible {name} of {value:g}"
            for name, (low, high) in limits.items()
            if (value := getattr(curve, name)) is None or not low <= value <= high
        ]
        if faults:
            journal.problems.append(
                f"{curve.snid} ({curve.origin}) has {' and '.join(faults)}. Give the value in an override table"
                " (survey.overrides=FILE, with the columns snid, z, z_c, mwebv), or put the SN in survey.exclude."
            )
        else:
            complete.append(curve)
    return complete
