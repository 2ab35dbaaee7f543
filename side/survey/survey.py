"""The survey that an analysis uses: light curves after cuts, with their filters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from side.files import read_arrays, write_arrays
from side.survey.bands import Band
from side.survey.hosts import first_guess
from side.survey.journal import Journal
from side.survey.lightcurve import SNR_CUT, SPEED_OF_LIGHT, LightCurve
from side.survey.migration import RULE_READING, rule_file_as_of

if TYPE_CHECKING:
    from side.survey.selection.rules import Rule

_COLUMNS = ("mjd", "band", "flux", "flux_err")
_OF_BAND = ("sample", "offset", "shift_error", "reference_slope")


@dataclass(frozen=True, eq=False)
class Survey:
    """Complete light curves. Arrays over the survey's points run through the SNe in order.

    Attributes:
        sigma_pec: Scatter of peculiar velocities, km/s.
        error_floor: The smallest error, mag.
        truth: For a mock, each true parameter: a number for a global, one number an SN for a local.
        rules: The rules of selection. They are not stored, since a run's config gives them.
        rule_files: The lines of each file that they read.
    """

    name: str
    curves: tuple[LightCurve, ...]
    bands: dict[str, Band]
    sigma_pec: float = 0.0
    error_floor: float = 0.01
    truth: dict[str, np.ndarray] | None = None
    journal: Journal = field(default_factory=Journal)
    rules: tuple[Rule, ...] = ()
    rule_files: dict[str, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.curves)

    @cached_property
    def snids(self) -> list[str]:
        return [curve.snid for curve in self.curves]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each SN's points lie among all of the points."""
        ends = np.cumsum([len(curve) for curve in self.curves]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @cached_property
    def owner(self) -> np.ndarray:
        """The index of each point's SN."""
        return np.repeat(np.arange(len(self)), np.array([len(curve) for curve in self.curves], dtype=int))

    @cached_property
    def band_numbers(self) -> tuple[list[str], np.ndarray]:
        """The names of the bands in alphabetical order, and each point's place among them."""
        names = sorted(self.bands)
        return names, np.searchsorted(names, self.points("band"))

    @cached_property
    def samples(self) -> list[str] | None:
        """Each SN's survey, if there are several."""
        names = [curve.sample or curve.survey or self.name for curve in self.curves]
        return names if len(set(names)) > 1 or any(curve.sample for curve in self.curves) else None

    @cached_property
    def first_samples(self) -> np.ndarray:
        """Each SN's survey. An SN that several saw goes with the first."""
        return np.array([name.partition("+")[0] for name in self.samples or [self.name] * len(self)], dtype=str)

    @cached_property
    def photometric(self) -> np.ndarray:
        """Marks the SNe whose redshifts are inferred."""
        return np.array([curve.photometric for curve in self.curves], dtype=bool)

    @cached_property
    def calibrators(self) -> np.ndarray:
        """Marks the SNe whose distances are their hosts' known ones, and owe nothing to their redshifts."""
        return np.array([curve.host_mu is not None for curve in self.curves], dtype=bool)

    @cached_property
    def given_redshifts(self) -> np.ndarray:
        """Each SN's z_c as it was known before its light curve was fitted: from its spectrum, or else from its host."""
        return np.array([first_guess(curve) if curve.photometric else curve.z_c for curve in self.curves], dtype=float)

    @cached_property
    def velocity_scatter(self) -> np.ndarray:
        """Each SN's σ_pec, km/s."""
        return np.nan_to_num(self.each("sigma_pec"), nan=self.sigma_pec)

    @cached_property
    def sigma_mu(self) -> np.ndarray:
        """Each SN's distance error from its redshift, mag (eq. 20). A calibrator has none."""
        redshift_error = np.hypot(self.velocity_scatter / SPEED_OF_LIGHT, self.each("z_err"))
        return 5 / np.log(10) * redshift_error / self.each("z_c") * ~self.calibrators

    @cached_property
    def least_flux(self) -> np.ndarray | None:
        """The FLUXCAL below which each point would have been lost, which may be -∞. None if the survey loses none."""
        if not any(SNR_CUT in curve.pointing for curve in self.curves):
            return None
        ratios = np.concatenate([curve.pointing.get(SNR_CUT, np.full(len(curve), np.nan)) for curve in self.curves])
        return np.nan_to_num(ratios * self.points("flux_err"), nan=-np.inf)

    def band_of(self, curve: LightCurve, name: str) -> Band:
        """The filter through which an SN was seen in a band."""
        band = self.bands[name]
        return band.variants[curve.filter_place] if band.variants and curve.filter_place is not None else band

    def each(self, fact: str) -> np.ndarray:
        """One number an SN, such as `z`. NaN where it is unknown."""
        return np.array([getattr(curve, fact) for curve in self.curves], dtype=float)

    def points(self, column: str) -> np.ndarray:
        """One value a point, such as `flux` or `phase`."""
        return np.concatenate([getattr(curve, column) for curve in self.curves])

    def at_redshifts(self, objects: np.ndarray, z: np.ndarray) -> Survey:
        """A survey whose SNe are some of these objects, each at a redshift. One with a spectrum keeps its own."""
        pairs = zip((self.curves[s] for s in objects.tolist()), z.tolist(), strict=True)
        return replace(self, curves=tuple(c.at_redshift(own) if c.photometric else c for c, own in pairs), truth=None)

    def with_points(self, **columns: np.ndarray) -> Survey:
        """A copy of the survey with other values in some of its points' columns."""
        pairs = zip(self.curves, self.slices, strict=True)
        curves = (replace(curve, **{k: v[rows] for k, v in columns.items()}) for curve, rows in pairs)  # type: ignore[arg-type]
        return replace(self, curves=tuple(curves))

    def on_grid(self, phases: np.ndarray, index: Iterable[int]) -> Survey:
        """Some SNe, as if seen at these phases in each of their bands in order of name. For drawing models."""
        curves = []
        for curve in (self.curves[s] for s in index):
            assert curve.peak_mjd is not None and curve.z is not None
            bands = np.unique(curve.band)
            mjd = np.tile(curve.peak_mjd + phases * (1 + curve.z), len(bands))
            blank = {"flux": np.zeros(len(mjd)), "flux_err": np.ones(len(mjd)), "pointing": {}}
            curves.append(replace(curve, mjd=mjd, band=bands.repeat(len(phases)), **blank))  # type: ignore[arg-type]
        return replace(self, curves=tuple(curves), truth=None)

    def describe(self) -> str:
        counts = ", ".join(f"{name} {count}" for name, count in Counter(self.samples or ()).most_common(20))
        parts = f" ({counts})" * bool(counts)
        kind = "MOCK photometry" if self.truth else "photometry"
        return f"{self.name}: {kind} of {len(self)} SNe, {len(self.owner):,} points in {len(self.bands)} bands{parts}"

    def save(self, path: Path) -> None:
        """Store everything, so that a run opens without the files that it was read from."""
        arrays = {name: self.points(name) for name in _COLUMNS}
        arrays["band"] = self.band_numbers[1]
        arrays |= {f"curve/{name}": np.stack([b.wavelength, b.transmission]) for name, b in self.bands.items()}
        for name, band in self.bands.items():
            arrays |= {
                f"variant/{name}/{i}": np.stack([v.wavelength, v.transmission]) for i, v in enumerate(band.variants)
            }
        arrays |= {f"truth/{name}": np.asarray(value) for name, value in (self.truth or {}).items()}
        for name in {name for curve in self.curves for name in curve.pointing}:
            parts = [curve.pointing.get(name, np.full(len(curve), np.nan)) for curve in self.curves]
            arrays[f"pointing/{name}"] = np.concatenate(parts)
        facts = [f.name for f in fields(LightCurve) if f.name not in (*_COLUMNS, "pointing", "marks")]
        write_arrays(
            path,
            arrays,
            settings={"name": self.name, "sigma_pec": self.sigma_pec, "error_floor": self.error_floor},
            curves=[{"points": len(c), **{name: getattr(c, name) for name in facts}} for c in self.curves],
            references={name: band.reference for name, band in self.bands.items()},
            calibrations={name: {key: getattr(band, key) for key in _OF_BAND} for name, band in self.bands.items()},
            variants={k: [[v.reference, v.reference_slope] for v in b.variants] for k, b in self.bands.items()},
            journal=vars(self.journal),
            rule_files=self.rule_files,
            rule_reading=RULE_READING,
        )

    @classmethod
    def open(cls, path: Path) -> Survey:
        arrays, facts = read_arrays(path)

        def under(prefix: str) -> dict[str, np.ndarray]:
            return {key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)}

        def band(name: str, curve: np.ndarray) -> Band:
            variants = tuple(
                Band(name, *arrays[f"variant/{name}/{place}"], reference, reference_slope=slope)  # type: ignore[call-arg,misc]
                for place, (reference, slope) in enumerate(facts.get("variants", {}).get(name, ()))
            )
            found = Band(name, curve[0], curve[1], facts["references"][name], variants=variants)
            on_ab = {"reference_slope": -1 / found.centre}  # a file that lacks the slope is taken to be on AB
            return replace(found, **on_ab | facts.get("calibrations", {}).get(name, {}))

        bands = {name: band(name, curve) for name, curve in sorted(under("curve/").items())}
        arrays["band"] = np.array(list(bands))[arrays["band"]]
        pointing, curves, start = under("pointing/"), [], 0
        for header in facts["curves"]:
            rows = slice(start, start := start + header.pop("points"))
            header |= {name: arrays[name][rows] for name in _COLUMNS}
            curves.append(LightCurve(**header, pointing={k: v[rows] for k, v in pointing.items()}))
        journal = Journal(**facts["journal"] | {"points_left_out": Counter(facts["journal"]["points_left_out"])})
        files = {k: rule_file_as_of(facts.get("rule_reading", 1), v) for k, v in facts.get("rule_files", {}).items()}
        stored = {"truth": under("truth/") or None, "rule_files": files, **facts["settings"]}
        return cls(curves=tuple(curves), bands=bands, journal=journal, **stored)
