"""One supernova's photometry, in the single form that every reader gives."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from side.errors import SideError

SPEED_OF_LIGHT = 299_792.458
"""km/s."""
ZERO_POINT = 27.5
"""The magnitude of FLUXCAL = 1."""
MILKY_WAY_R_V = 3.1
FLUX_PER_MAG = 0.4 * float(np.log(10))
"""The change of ln(flux) in one magnitude."""
LABELS = ("iauc", "sn_type", "host")
"""The fields of a `LightCurve` that a file gives as text."""
SNR_CUT = "snr_cut"
"""The column of `LightCurve.pointing` that has the signal-to-noise ratio below which a point would have been lost."""
_JD_OF_MJD_ZERO = 2_400_000.5


def as_mjd(date: Any) -> Any:
    """Dates with any Julian ones turned into MJD. The two cannot be mistaken for one another."""
    return date - _JD_OF_MJD_ZERO * (date > _JD_OF_MJD_ZERO)


@dataclass(frozen=True, eq=False)
class LightCurve:
    """Observations of one SN. A fact that its file does not give is None.

    Attributes:
        snid: The name, always text.
        mjd: Observer-frame days, shape (points,).
        band: The filter's name at each point.
        flux: FLUXCAL, on zero point 27.5.
        flux_err: The standard error of each flux.
        z: Total (heliocentric) redshift.
        z_c: Cosmological redshift, which sets the distance.
        z_err: Standard error of `z_c`, without peculiar velocity.
        mwebv: Milky Way E(B-V), mag.
        peak_mjd: Date of B-band maximum, on the clock of `mjd`.
        host_logmass: log10 of the host's stellar mass in solar masses.
        host: The host's name, by which siblings are known.
        host_mu: The host's distance modulus, if that is known without the SN, which is then a calibrator.
        host_mu_modes: The change of `host_mu` for a unit of each independent error of the hosts' distances, mag.
        filter_place: Where it fell on the focal plane, as a place among each band's `variants`.
        pointing: Columns for the counts instrument: `zero_point`, `zero_point_error`, `gain`, `background`. Also any
            `SNR_CUT`.
        errors_final: The errors are exact, as in a mock, and take no floor.
        survey: The survey that the file names.
        origin: The file, for messages.
        sample: The SN's survey's name within a joint one.
        sigma_pec: The SN's own scatter of peculiar velocity, km/s, in place of the survey's.
        z_cmb: The redshift in the CMB frame, from which `vpec` (km/s) was taken out to give `z_c`.
        vpec_sign: -1 if `vpec` has SNANA's old sign, 1 if it has today's, and None if the file does not say.
        ra: Degrees, as is `dec`. They and `iauc`, the IAU's name, tell when two files hold one SN.
        sn_type: The file's own code for its class.
        heliocentric: The file says in so many words that `z` is heliocentric.
        simulated: The file says that it is a simulation.
        unwanted: Why its source does not want it, if so.
        probabilities: What classifiers say of it, by their keys in lower case and without punctuation.
        facts: Whatever else its files or overrides say of it, by label in lower case and without punctuation.
        photo_z: The host's photometric redshift, heliocentric. `photo_z_err` is its standard error.
        photo_z_quantiles: The host redshift's distribution, as pairs of a percentile and a redshift.
        z_spec: A spectroscopic redshift that the file gives beside `z`, or that `survey.photo_z=all` hid.
        z_source: `spectrum` or `photometry`, if the file says where `z` comes from.
        photometric: Whether the redshift is inferred, so that `z` is only a first guess.
        z_nodes: The redshifts that are summed over in that case, once they are known. They lie `z_step` apart in ln z.
        marks: Until the cuts, what else is known of each point: its `flags`, its magnitude `system`, whether it is an
            `upper_limit` or fails its survey's quality cuts (`poor`), its row's `fault`, its `exposure`'s name,
            whether its date can tell exposures apart (`timed`), and its `file` if there are several.
    """

    snid: str
    mjd: np.ndarray
    band: np.ndarray
    flux: np.ndarray
    flux_err: np.ndarray
    z: float | None = None
    z_c: float | None = None
    z_err: float = 0.0
    mwebv: float | None = None
    peak_mjd: float | None = None
    host_logmass: float | None = None
    pointing: dict[str, np.ndarray] = field(default_factory=dict)
    errors_final: bool = False
    survey: str = ""
    origin: str = ""
    sample: str = ""
    sigma_pec: float | None = None
    z_cmb: float | None = None
    vpec: float | None = None
    vpec_sign: int | None = None
    ra: float | None = None
    dec: float | None = None
    iauc: str = ""
    sn_type: str = ""
    simulated: bool = False
    unwanted: str = ""
    marks: dict[str, np.ndarray] = field(default_factory=dict)
    probabilities: dict[str, float] = field(default_factory=dict)
    heliocentric: bool = False
    photo_z: float | None = None
    photo_z_err: float | None = None
    photo_z_quantiles: list[list[float]] | None = None
    z_spec: float | None = None
    z_source: str = ""
    photometric: bool = False
    z_nodes: list[float] | None = None
    z_step: float | None = None
    host: str | None = None
    host_mu: float | None = None
    host_mu_modes: list[float] | None = None
    filter_place: int | None = None
    facts: dict[str, float | str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.mjd)

    @property
    def phase(self) -> np.ndarray:
        """Rest-frame days since `peak_mjd`."""
        assert self.peak_mjd is not None and self.z is not None
        return (self.mjd - self.peak_mjd) / (1 + self.z)

    def at_redshift(self, z: float) -> LightCurve:
        """A copy of the light curve at another heliocentric redshift, with the same motions of the Sun and the host."""
        assert self.z is not None and self.z_c is not None
        return replace(self, z=z, z_c=max((1 + z) * (1 + self.z_c) / (1 + self.z) - 1, z / 2))

    def raise_faults(self) -> None:
        """Raise the error of the first row that could not be read, if there is one."""
        for fault in filter(None, self.marks.get("fault", ())):
            raise SideError(fault)

    def take(self, rows: np.ndarray) -> LightCurve:
        """A copy of the light curve with only the points that a mask or an index selects."""
        columns = {name: getattr(self, name)[rows] for name in ("mjd", "band", "flux", "flux_err")}
        blocks: dict[str, Any] = {
            block: {k: v[rows] for k, v in getattr(self, block).items()} for block in ("pointing", "marks")
        }
        return replace(self, **columns, **blocks)


def joined_points(curves: list[LightCurve]) -> dict[str, Any]:
    """The per-point fields of one light curve that has all of the points of some others, in their order."""

    def joined(block: str) -> dict[str, np.ndarray]:
        found = {}
        for name, example in {k: v for curve in curves for k, v in getattr(curve, block).items()}.items():
            blank = np.nan if block == "pointing" else "" if example.dtype.kind in "UO" else 0
            parts = [getattr(curve, block).get(name, np.full(len(curve), blank, example.dtype)) for curve in curves]
            found[name] = np.concatenate(parts)
        return found

    columns = {name: np.concatenate([getattr(c, name) for c in curves]) for name in ("mjd", "band", "flux", "flux_err")}
    return columns | {block: joined(block) for block in ("pointing", "marks")}
