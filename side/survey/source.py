"""From raw light curves to a survey: the options and cuts that every survey shares."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from side.errors import SideError, choice, integer, interval, listing, number, suggest
from side.survey import facts, rows
from side.survey.bands import Band, BandLibrary
from side.survey.calibrators import HostDistances
from side.survey.duplicates import clock_warnings, could_be_one, each_exposure_once, merged, same_objects, told_apart
from side.survey.hosts import first_guess, lowest_redshift, settle_redshift
from side.survey.journal import Journal, by_cause
from side.survey.kcor import mismatch_warnings
from side.survey.lightcurve import FLUX_PER_MAG, LightCurve
from side.survey.naming import BAND_MAPS, Namer
from side.survey.overrides import apply_overrides
from side.survey.peaks import settle_peak
from side.survey.readers.text import MAX_SUPERNOVAE
from side.survey.subset import without_bands, without_samples
from side.survey.survey import Survey

_FLOOR = 0.01
"""The default of the smallest error, mag."""
_KNOWN_QUIRKS = (
    "no observation matches|repeat a time and a band|has the peak dates|is the same SN as|seen by several surveys"
)
_FROM_LIKE = ("peak_mjd", "host_mu", "host_mu_modes")
"""What an SN keeps from an earlier survey on the same cadence."""
_ZTF_FLOORS = "{p48g:0.025,p48r:0.035,p48i:0.06}"
"""The floors that ZTF's own package, ztfidr, takes for its second data release."""


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where a survey comes from, and what is kept of it. A subclass defines `read`.

    The `survey` block of conf/model.yaml explains each option.

    Attributes:
        like: An earlier survey on the same cadence. Its peaks are used, and the files need not hold what it excluded.
        part_of: The joint survey that this is a sample of, whose cuts may name other samples' SNe and bands.
        calibrators: Distances to the hosts of some SNe, which are then kept below `redshift` too.
    """

    name: str = "survey"
    sigma_pec: float = 150.0
    error_floor: float | Mapping[str, float] = _FLOOR
    exclude: Sequence[str] = ()
    include: Sequence[str] | None = None
    exclude_bands: Sequence[str] = ()
    exclude_samples: Sequence[str] = ()
    bands: Sequence[str] | None = None
    phase: Sequence[float] = (-10.0, 40.0)
    redshift: Sequence[float] | None = None
    min_points: int = 2
    need_masses: bool = False
    peaks: str = "auto"
    overrides: str | Sequence[str] | None = None
    band_map: str | Mapping[str, str] = "auto"
    zero_points: str | Mapping[str, Sequence[Any]] = "bayesn"
    filters: str | None = None
    like: Survey | None = None
    kcor: str | None = None
    wavelengths: Sequence[float] | None = None
    types: Sequence[str] | None = None
    reject_flags: int | Sequence[int] | None = None
    vpec: str = "auto"
    duplicates: str = "auto"
    part_of: "Source | None" = None
    selection: Any = None
    photo_z: bool | str = False
    calibrators: HostDistances | None = None
    point_snr: float | None = None
    curated: ClassVar[bool] = False
    """Whether the files are a fixed public release, whose known quirks are noted and not warned of."""

    def __post_init__(self) -> None:
        number("survey.sigma_pec", self.sigma_pec, 0)
        for floor in self.error_floor.values() if isinstance(self.error_floor, Mapping) else [self.error_floor]:
            number("survey.error_floor", floor, 0, 1)
        if self.point_snr is not None:
            number("survey.point_snr", self.point_snr, 0, 20)
        integer("survey.min_points", self.min_points)
        choice("survey.peaks", self.peaks, ("auto", "given", "estimate"))
        for end in interval("survey.phase", self.phase):
            number("survey.phase", end, -19, 85)
        for key in ("redshift", "wavelengths"):
            if getattr(self, key) is not None:
                interval(f"survey.{key}", getattr(self, key))
        object.__setattr__(
            self, "vpec", choice("survey.vpec", "off" if self.vpec is False else self.vpec, facts.VPEC_OPTIONS)
        )
        choice("survey.duplicates", self.duplicates, ("auto", "merge", "first"))
        if self.photo_z not in (False, True, "all"):
            raise SideError(f"survey.photo_z={self.photo_z} is not an option. Choose from: false, true, all.")
        if self.reject_flags is not None:
            bits = self.reject_flags if isinstance(self.reject_flags, list | tuple) else [self.reject_flags]
            mask = np.bitwise_or.reduce([0, *(integer("survey.reject_flags", bit, 0, 2**62) for bit in bits)])
            object.__setattr__(self, "reject_flags", int(mask))
        if not isinstance(self.band_map, Mapping):
            choice("survey.band_map", self.band_map, ("auto", *BAND_MAPS))
        for key in ("exclude", "include", "exclude_bands", "exclude_samples", "bands", "types"):
            if (value := getattr(self, key)) is not None:  # Hydra makes numbers of names such as 1338843
                object.__setattr__(self, key, tuple(map(str, value if isinstance(value, list | tuple) else [value])))

    @property
    def override_tables(self) -> list[str]:
        given = self.overrides if isinstance(self.overrides, list | tuple) else [self.overrides]
        return [str(table) for table in given if table is not None]

    @property
    def phase_reason(self) -> str:
        return f"phase outside {self.phase[0]:g} to {self.phase[1]:g} d"

    def library(self) -> BandLibrary:
        return BandLibrary(self.zero_points, self.filters, self.kcor)

    def selections(self) -> list[tuple[str, Any]]:
        """Each `selection` option, after the survey of a joint sample that it is for, if it is not for all."""
        return [("", self.selection)]

    def selecting(self, survey: Survey) -> Survey:
        """The survey with these rules. Files that it holds already are not read again."""
        files, rules = dict(survey.rule_files), list[Any]()
        for name, option in self.selections():
            if option:
                from side.survey.selection.options import rules_of  # it needs torch, which reading does not

                rules += rules_of(option, files, name)
        if rules and len(survey):
            from side.survey.limits import resolved

            rules = resolved(rules, survey)
        return replace(survey, rules=tuple(rules), rule_files=files)

    def read(self, journal: Journal) -> list[LightCurve]:
        """The light curves as their files have them."""
        raise NotImplementedError

    def doubts(self, curves: list[LightCurve]) -> list[str]:
        """Warnings about values that are more likely a mistake in the files."""
        return facts.doubts(curves, self.types is not None)

    def load(self, wavelengths: tuple[float, float]) -> Survey:
        """The survey after cuts, for a model that covers these rest wavelengths (Å)."""
        empty = self.selecting(Survey(self.name, (), {}))  # a bad rule shows before the light curves are read
        read, survey = self.examine(wavelengths)
        survey.journal.raise_problems()
        known = {"", self.name, *(name for curve in read for name in (curve.sample, curve.survey))}
        for name in (rule.survey for rule in empty.rules if rule.survey.lower() not in map(str.lower, known)):
            raise SideError(f"survey.selection: there is no survey {name}. {suggest(name, known - {''})}")
        survey = self.with_calibrators(self.only_samples(survey))
        return self.selecting(replace(survey, rule_files=empty.rule_files))

    def examine(self, wavelengths: tuple[float, float]) -> tuple[list[LightCurve], Survey]:
        """Every light curve read, and the survey of those kept, whose journal lists the problems."""
        journal, library = Journal(lenient=True), self.library()
        curves = self._with_facts(self.read(journal), journal)
        self.check_names({curve.snid for curve in curves}, journal)
        chosen = self._choose(curves, journal)
        named = self._name_bands(chosen, library, journal)
        labels = {name for curve in named for name in set(curve.band)}
        bands = {name: library.band(name) for name in library.names if name in labels}
        kept = []
        for curve in facts.complete(self._once_each_file(named, journal), journal):
            with journal.catching():
                if bands.keys() >= set(curve.band) and (cut := self._cut(curve, bands, library, wavelengths, journal)):
                    kept.append(cut)
        journal.warnings += library.warnings + self.doubts(kept) + mismatch_warnings(journal.kcors, self.kcor)
        self._check_floors(kept, library, journal)
        journal.warnings += rows.censoring_warnings(curves) if self.point_snr is None else []
        journal.warnings += rows.flag_warnings(kept) if self.reject_flags is None else []
        return curves, self.survey_of([replace(curve, marks={}) for curve in kept], bands, journal)

    def survey_of(self, curves: list[LightCurve], bands: Mapping[str, Band], journal: Journal) -> Survey:
        if not curves and not journal.problems and self.part_of is None:
            reasons = "; ".join(journal.cuts() + by_cause(journal.warnings)) or "none were found"
            journal.problems.append(f"No SNe are left in the survey: {reasons}. Check survey.path and the cuts.")
        if self.curated:
            journal.demote(_KNOWN_QUIRKS)
        journal.warnings, journal.lenient = by_cause(journal.warnings), False
        used = {name: bands[name] for name in sorted({str(name) for curve in curves for name in set(curve.band)})}
        floor = _FLOOR if isinstance(self.error_floor, Mapping) else self.error_floor
        return Survey(self.name, tuple(curves), used, self.sigma_pec, floor, journal=journal)

    def _floors(self, bands: np.ndarray) -> np.ndarray | float:
        """The smallest error of each point, mag."""
        if not isinstance(self.error_floor, Mapping):
            return self.error_floor
        return np.array([self.error_floor.get(band, _FLOOR) for band in bands.tolist()])

    def _check_floors(self, curves: list[LightCurve], library: BandLibrary, journal: Journal) -> None:
        if isinstance(self.error_floor, Mapping):
            for name in (name for name in self.error_floor if name not in library.names and self.part_of is None):
                journal.problems.append(f"survey.error_floor: unknown filter {name}. {suggest(name, library.names)}")
        elif self.error_floor == _FLOOR and any(c.survey.upper() == "ZTF" and not c.errors_final for c in curves):
            journal.warnings.append(
                f"ZTF's own tools take error floors of 2.5 to 6 %, and side's default is {_FLOOR} mag. Set"
                f" 'survey.error_floor={_ZTF_FLOORS}', or infer it with effects=[flux_errors]."
            )

    def only_samples(self, survey: Survey) -> Survey:
        """The survey without `exclude_samples`."""
        cuts = Source(name=self.name, exclude_samples=self.exclude_samples, sigma_pec=survey.sigma_pec, min_points=1)
        return cuts.subset(survey) if self.exclude_samples else survey

    def with_calibrators(self, survey: Survey) -> Survey:
        """The survey with the hosts' distances of `calibrators`, if there are any."""
        if self.calibrators is None:
            return survey
        return replace(survey, curves=self.calibrators.mark(survey.curves, survey.journal))

    def subset(self, survey: Survey) -> Survey:
        """A survey that is already loaded, after these cuts of SNe and of bands, and with this σ_pec."""
        journal = copy.deepcopy(survey.journal)
        self.check_names({*survey.snids, *(snid for snids in journal.left_out.values() for snid in snids)}, journal)
        curves = without_bands(
            survey, without_samples(survey, self.exclude_samples, journal), self.exclude_bands, journal
        )
        curves = self._choose(
            [rows.within_wavelengths(c, survey.bands, self.wavelengths, journal) for c in curves], journal
        )
        bands = self.survey_of(curves, survey.bands, journal).bands
        journal.raise_problems()
        kept = np.isin(survey.snids, [curve.snid for curve in curves])
        truth = survey.truth and {name: value[kept] if value.ndim else value for name, value in survey.truth.items()}
        return replace(
            survey, curves=tuple(curves), bands=bands, sigma_pec=self.sigma_pec, truth=truth, journal=journal
        )

    def check_names(self, known: set[str], journal: Journal) -> None:
        """Note each SN that a cut names, and that is neither known nor in a file that could not be read."""
        unread = bool(journal.problems)
        for key in ("exclude", "include") if self.like is None else ():
            others = getattr(self.part_of, key, None) or ()
            for snid in (snid for snid in getattr(self, key) or () if snid not in known and snid not in others):
                hint = "It may be in a file that could not be read." if unread else suggest(snid, known)
                hint += " A whole sample goes in survey.exclude_samples." * (key == "exclude" and snid.isalpha())
                journal.problems.append(f"survey.{key}: there is no SN {snid}. {hint}")

    def _with_facts(self, curves: list[LightCurve], journal: Journal) -> list[LightCurve]:
        """The curves with their velocities read as asked, and with every override."""
        if len(curves) > MAX_SUPERNOVAE:
            raise SideError(f"The survey has more than the limit of {MAX_SUPERNOVAE:,} SNe. Analyse a part of them.")
        curves = told_apart(curves, journal)
        for curve in curves:
            journal.count_read(curve.snid, len(curve))
        curves, tables = [facts.with_velocities(curve, self.vpec) for curve in curves], self.override_tables
        for table in tables:
            with journal.catching():
                path = Path(table).expanduser()
                curves = apply_overrides(path, curves, journal, use_vpec=self.vpec != "off", alone=len(tables) == 1)
        if unused := [curve.snid for curve in curves if curve.vpec and curve.vpec_sign and curve.z_cmb is None]:
            journal.warnings.append(
                f"VPEC is not applied to {listing(unused)}: it corrects a z_cmb, and there is none."
            )
        curves = [settle_redshift(curve, self.photo_z) for curve in curves]
        earlier = {c.snid: {name: getattr(c, name) for name in _FROM_LIKE} for c in getattr(self.like, "curves", ())}
        return [replace(curve, **earlier[curve.snid]) if curve.snid in earlier else curve for curve in curves]

    def _choose(self, curves: list[LightCurve], journal: Journal) -> list[LightCurve]:
        """Cuts of whole SNe. They come first, so that an excluded SN need not be complete."""
        excluded, included, chosen, cut_by_host = set(self.exclude), set(self.include or ()), [], False
        for curve in curves:
            z = first_guess(curve) if curve.photometric else curve.z_c or curve.z
            calibrator = curve.host_mu is not None or (self.calibrators and self.calibrators.name_of(curve))
            low, high = self.redshift or (0, np.inf)
            reasons = {
                "in survey.exclude": curve.snid in excluded,
                "not in survey.include": self.include is not None and curve.snid not in included,
                curve.unwanted: curve.unwanted,
                f"fewer than {self.min_points} points": len(curve) < self.min_points,
                "not in survey.types": self.types is not None and curve.sn_type not in self.types,
                "no host mass": self.need_masses and curve.host_logmass is None,
                "no redshift for survey.redshift": self.redshift and not z,
                "outside survey.redshift": self.redshift and z and (z > high or (z < low and not calibrator)),
            }
            if reason := next((text for text, applies in reasons.items() if applies), None):
                journal.leave_out(curve.snid, reason)
                cut_by_host = cut_by_host or (curve.photometric and reason == "outside survey.redshift")
            else:
                chosen.append(curve)
        if cut_by_host:
            journal.warnings.append(
                "survey.redshift cuts on the hosts' photometric redshifts, which the model does not allow for. The"
                " redshifts near that cut will be biased, so widen it if you can."
            )
        return chosen

    def _once_each_file(self, curves: list[LightCurve], journal: Journal) -> list[LightCurve]:
        """One curve for each SN that is in several files, under one name or two."""
        cure = "Set survey.duplicates=merge to join their points, or survey.duplicates=first to keep the first."
        found: dict[str, LightCurve] = {}
        journal.warnings += clock_warnings(curves)
        for first, *rest in ([curves[i] for i in group] for group in same_objects(curves)):
            for other in rest:
                if self.duplicates == "auto" and other.snid == first.snid:
                    journal.problems.append(f"{first.snid} is in both {first.origin} and {other.origin}. {cure}")
                elif other.snid != first.snid or self.duplicates == "first":
                    journal.leave_out(
                        other.snid, "merged with its other name" if self.duplicates == "merge" else "a second copy"
                    )
                if self.duplicates == "auto" and other.snid != first.snid:
                    journal.warnings.append(
                        f"{other.snid} is the same SN as {first.snid}, by its IAUC name or position and its peak. Only"
                        f" the first is kept. {cure}"
                    )
            curve = merged([first, *rest], journal) if rest and self.duplicates == "merge" else first
            for name in {other.snid for other in rest if self.duplicates == "merge"} - {first.snid}:
                journal.count_read(first.snid, journal.read[name])
            if (other := found.setdefault(curve.snid, curve)) is not curve and not could_be_one(other, curve):
                journal.problems.append(
                    f"{curve.snid} is in both {other.origin} and {curve.origin}, with another peak or redshift. Rename"
                    " one, or give each survey a name of its own with survey=joint."
                )
        return list(found.values())

    def _name_bands(self, curves: list[LightCurve], library: BandLibrary, journal: Journal) -> list[LightCurve]:
        """Give each point its filter's name, and apply the cuts by band."""
        namer = Namer(self.band_map, library, self.name)
        named = namer.apply(curves, self.exclude_bands, self.bands, journal)
        for option in ("exclude_bands", "bands") if self.like is None and self.part_of is None else ():
            for name in sorted({*(getattr(self, option) or ())} - namer.seen - {*library.names}):
                journal.problems.append(
                    f"survey.{option}: unknown band {name}. {suggest(name, namer.seen or library.names)}"
                )
        return named

    def _cut(
        self,
        curve: LightCurve,
        bands: dict[str, Band],
        library: BandLibrary,
        model: tuple[float, float],
        journal: Journal,
    ) -> LightCurve | None:
        """The points of one SN that are analysed, for a model that covers these rest wavelengths."""
        assert curve.z is not None
        dilation = 1 + curve.z
        curve = rows.measurements(curve, self.reject_flags, journal)  # type: ignore[arg-type]
        for name in () if curve.photometric else sorted(set(curve.band)):  # every redshift must see the same points
            low, high = (edge / dilation for edge in bands[name].edges)
            if low < model[0] or high > model[1]:
                curve = rows.without(
                    curve, curve.band == name, f"band {name} is beyond the model's wavelengths", journal
                )
        curve = rows.within_wavelengths(curve, bands, self.wavelengths, journal)
        curve = rows.in_own_systems(curve, bands, library)
        if len(sound := rows.sound(curve)) >= self.min_points:
            if curve.peak_mjd is None and self.peaks == "given":
                raise SideError(f"{curve.snid} has no peak. Add it to survey.overrides, or set survey.peaks=auto.")
            trusted = curve.peak_mjd and (self.like or (curve.errors_final and self.peaks == "auto"))
            if self.peaks != "given" and not trusted:
                curve = replace(curve, peak_mjd=settle_peak(sound, bands, self.peaks == "estimate", journal))
            journal.warnings += rows.baseline_warnings(replace(sound, peak_mjd=curve.peak_mjd))
            first, last = np.multiply(self.phase, (1 + lowest_redshift(curve)) / dilation if curve.photometric else 1)
            curve = rows.within_phases(curve, first, last, self.phase_reason, journal)
        curve.raise_faults()
        curve = rows.above_noise(each_exposure_once(curve, journal), self.point_snr, journal)
        if len(curve) < self.min_points:
            journal.leave_out(curve.snid, f"fewer than {self.min_points} points after cuts")
            return None
        floor = 0 if curve.errors_final else self._floors(curve.band) * FLUX_PER_MAG * np.abs(curve.flux)
        curve = replace(curve, flux_err=np.maximum(curve.flux_err, floor))
        return curve.take(np.lexsort((curve.mjd, curve.band)))
