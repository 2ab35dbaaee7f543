"""Invented cadences, for mock surveys that need no files. Their fluxes are zero until a simulator fills them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from side.errors import SideError, integer, interval, number
from side.survey.hosts import redshift_warnings
from side.survey.journal import Journal
from side.survey.lightcurve import ZERO_POINT, LightCurve
from side.survey.readers.text import MAX_SUPERNOVAE
from side.survey.source import Source


@dataclass(frozen=True, kw_only=True)
class Generated(Source):
    """SNe at random redshifts all over the sky, each visited at random intervals in every band.

    Attributes:
        size: The number of SNe.
        z_range: Redshifts lie in this range, with density proportional to z^`z_power`.
        first_phase: The range of the phase of discovery, rest-frame days.
        visits: For each band, [5σ depth in mag, mean observer-frame days between visits].
        cadence_seed: Another seed gives another cadence.
        spectroscopic: The share of the SNe that have spectra. They are the nearest.
        host_scatter: The error of the other SNe's hosts' redshifts, over 1 + z.
    """

    size: int
    z_range: Sequence[float]
    visits: Mapping[str, Sequence[float]]
    z_power: float = 0.0
    first_phase: Sequence[float] = (-10.0, 0.0)
    cadence_seed: int = 0
    spectroscopic: float = 1.0
    host_scatter: float = 0.03

    def doubts(self, curves: list[LightCurve]) -> list[str]:
        return redshift_warnings(curves)

    def read(self, journal: Journal) -> list[LightCurve]:
        size = integer("survey.size", self.size, 1, MAX_SUPERNOVAE)
        power = number("survey.z_power", self.z_power, 0, 5) + 1
        low, high = (number("survey.z_range", z, 1e-3, 3) ** power for z in interval("survey.z_range", self.z_range))
        first_phase = interval("survey.first_phase", self.first_phase)
        for band, entry in self.visits.items():
            if not isinstance(entry, Sequence) or len(entry) != 2:
                raise SideError(f"survey.visits.{band}={entry} must be [depth, days between visits].")
            number(f"survey.visits.{band}[0]", entry[0], 10, 35)
            number(f"survey.visits.{band}[1]", entry[1], 0.1, 100)
        random = np.random.default_rng(integer("survey.cadence_seed", self.cadence_seed, 0))
        curves = []
        for index in range(size):
            z = round(random.uniform(low, high) ** (1 / power), 5)
            peak = round(60000 + random.uniform(0, 1000), 2)
            start, end = peak + random.uniform(*first_phase) * (1 + z), peak + self.phase[1] * (1 + z)
            dates, names, depths = [], [], []
            for band, (depth, gap) in self.visits.items():
                nights = start + gap * (np.cumsum(random.uniform(0.5, 1.5, int(2 * (end - start) / gap) + 2)) - 0.5)
                nights = nights[nights < end].round(3)
                dates += nights.tolist()
                names += [band] * len(nights)
                depths += random.normal(depth, 0.3, len(nights)).tolist()
            error = 10 ** (0.4 * (ZERO_POINT - np.array(depths))) / 5
            facts = {"z": z, "z_c": z, "peak_mjd": peak, "mwebv": round(random.exponential(0.05), 4)}
            facts["host_logmass"] = round(random.normal(10.2, 0.8), 2)
            points = np.array(dates), np.array(names, dtype=str), np.zeros(len(dates)), error
            curves.append(LightCurve(f"mock{index + 1:0{len(str(size))}d}", *points, **facts))  # type: ignore[arg-type]
        ra, dec = 360 * random.random(size), np.degrees(np.arcsin(random.uniform(-1, 1, size)))
        curves = [replace(c, ra=round(float(ra[s]), 5), dec=round(float(dec[s]), 5)) for s, c in enumerate(curves)]
        share = number("survey.spectroscopic", self.spectroscopic, 0, 1)
        scatter = number("survey.host_scatter", self.host_scatter, 1e-3, 1)
        for index in np.argsort(np.array([curve.z for curve in curves]), kind="stable")[round(share * size) :]:
            z = curves[index].z  # a mock later scatters the host's redshift about this true one
            curves[index] = replace(curves[index], photo_z=z, photo_z_err=scatter * (1 + z), z_source="photometry")
        return curves
