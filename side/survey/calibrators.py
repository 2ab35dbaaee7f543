"""The distances of some SNe's hosts, measured without the SNe. Those SNe are the calibrators of the distance ladder."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from side import assets
from side.errors import SideError, listing
from side.survey.covariance import is_covariance, principal_modes, read_covariance
from side.survey.download import fetch
from side.survey.duplicates import name_key
from side.survey.journal import Journal
from side.survey.lightcurve import SPEED_OF_LIGHT, LightCurve
from side.survey.readers.photometry import BLANK
from side.survey.readers.table import parse_columns
from side.survey.readers.text import check_name, data_lines, parse_number, read_lines

KEY = "priors.effects.ladder"
_CEPHEID_HOSTS = {
    "M101": "2011fe", "M1337": "2006D", "N0105": "2007A", "N0691": "2005W", "N0976": "1999dq", "N1015": "2009ig",
    "N1309": "2002fk", "N1365": "2012fr", "N1448": "2001el 2021pit", "N1559": "2005df", "N2442": "2015F",
    "N2525": "2018gv", "N2608": "2001bg", "N3021": "1995al", "N3147": "2021hpr 1997bq", "N3254": "2019np",
    "N3370": "1994ae", "N3447": "2012ht", "N3583": "ASASSN-15so", "N3972": "2011by", "N3982": "1998aq",
    "N4038": "2007sr", "N4424": "2012cg", "N4536": "1981B", "N4639": "1990N", "N4680": "1997bp",
    "N5468": "1999cp 2002cr", "N5584": "2007af", "N5643": "2013aa 2017cbv", "N5728": "2009Y", "N5861": "2017erp",
    "N5917": "2005cf", "N7250": "2013dy", "N7329": "2006bh", "N7541": "1998dh", "N7678": "2002dp", "U9391": "2003du",
}  # fmt: skip
"""The SNe of each host in Riess et al. (2022). The downloaded file names only the SNe."""
_TRGB_ANCHOR = (0.04, 0.032)
"""The errors of the tip's magnitude in NGC 4258 and of that galaxy's maser distance, mag. All hosts share them."""
_MODULI = (15.0, 48.0)
"""Distance moduli from the Milky Way's edge to z = 3."""
_HUBBLE_RANGE, _FASTEST_FLOW = (45.0, 110.0), 2000.0
"""A host's distance is doubted unless some H0 in this range explains its redshift, to within so many km/s."""


@dataclass(frozen=True, eq=False)
class HostDistances:
    """A table of distances to the hosts of some SNe.

    Attributes:
        origin: What the user calls the table, for messages.
        hosts: Each SN's host, by the SN's name.
        moduli: Each host's distance modulus, mag.
        covariance: The covariance of `moduli`, in their order, mag².
    """

    origin: str
    hosts: dict[str, str]
    moduli: dict[str, float]
    covariance: np.ndarray

    @classmethod
    def read(cls, distances: str, covariance: str | None = None) -> "HostDistances":
        """Read `cepheids`, `trgb` or a user's table. A file of `covariance` takes the place of its errors."""
        if distances == "cepheids":
            found = _cepheids()
        elif distances == "trgb":
            found = _table(assets.FOLDER / "trgb.csv", with_errors=True)
            found = replace(found, origin="trgb", covariance=found.covariance + np.square(_TRGB_ANCHOR).sum())
        elif (path := Path(distances).expanduser()).is_file():
            found = _table(path, with_errors=covariance is None)
        else:
            raise SideError(
                f"{KEY}.distances={distances} is no file. Give cepheids, trgb, or a table with the columns snid, host,"
                " mu and mu_err."
            )
        return found if covariance is None else replace(found, covariance=found._read_covariance(covariance))

    def _read_covariance(self, given: str) -> np.ndarray:
        key, path, hosts = f"{KEY}.covariance", Path(given).expanduser(), list(self.moduli)
        if path.suffix.lower() == ".npz":
            labels, matrix = read_covariance(key, path)
            wanted = ["_".join(host.split()) for host in hosts]
            if lacking := [host for host in wanted if host not in labels]:
                raise SideError(f"{key}={given} has no label for the hosts {listing(lacking)}. Add their rows.")
            places = [labels.index(host) for host in wanted]
            return matrix[np.ix_(places, places)]
        lines = [(number, " ".join(words).replace(",", " ").split()) for number, words in data_lines(path)]
        values = [parse_number(cell, f"{path}, line {n}", "each cell") for n, cells in lines for cell in cells]
        firsts = [list(self.hosts.values()).index(host) for host in hosts]
        for size, places in ((len(hosts), list(range(len(hosts)))), (len(self.hosts), firsts)):
            counted = len(values) == size**2 + 1 and values[0] == size  # as in Pantheon+'s .cov files
            if len(values) == size**2 + counted and is_covariance(
                matrix := np.reshape(values[counted:], (size, -1)), size
            ):
                return matrix[np.ix_(places, places)]
        raise SideError(
            f"{key}={given} must be a symmetric, positive matrix with a row for each of the {len(hosts)} hosts, or each"
            f" of the {len(self.hosts)} SNe, in the order of {self.origin}. It holds {len(values)} numbers."
        )

    @cached_property
    def _names(self) -> dict[str, str]:
        return {name_key(name): name for name in self.hosts}

    def name_of(self, curve: LightCurve) -> str | None:
        """The table's name for an SN, if it has the SN."""
        if curve.snid in self.hosts:
            return curve.snid
        return self._names.get(name_key(curve.snid)) or self._names.get(name_key(curve.iauc))

    def mark(self, curves: tuple[LightCurve, ...], journal: Journal) -> tuple[LightCurve, ...]:
        """The curves, with the host and its distance set in each calibrator. What does not match is reported."""
        names = [self.name_of(curve) for curve in curves]
        used = list(dict.fromkeys(self.hosts[name] for name in names if name is not None))
        if not used:
            raise SideError(
                f"{KEY}.distances={self.origin} names none of the survey's SNe: it has {listing(list(self.hosts), 4)},"
                f" and the survey has {listing([curve.snid for curve in curves], 4)}. Give the distances of its own"
                " hosts, or add the samples that hold those SNe, as survey.add=all does for survey=pantheon."
            )
        places = [list(self.moduli).index(host) for host in used]
        modes = dict(zip(used, principal_modes(self.covariance[np.ix_(places, places)]).tolist(), strict=True))
        hosts = [None if name is None else self.hosts[name] for name in names]
        marked = tuple(
            without_distance(curve)
            if host is None
            else replace(curve, host=host, host_mu=self.moduli[host], host_mu_modes=modes[host])
            for curve, host in zip(curves, hosts, strict=True)
        )
        calibrators = [curve for curve in marked if curve.host_mu is not None]
        if photometric := [curve.snid for curve in calibrators if curve.photometric]:
            raise SideError(f"The calibrators {listing(photometric)} need spectroscopic redshifts. Give each its z.")
        matched = set(names)
        absent = [name for name in self.hosts if name not in matched]
        cut = {name_key(snid): reason for reason, snids in journal.left_out.items() for snid in snids}
        found = {
            "{1} names SNe that have no light curve: {0}.": [name for name in absent if name_key(name) not in cut],
            "{1} names SNe that the cuts leave out: {0}.": [
                f"{name} ({cut[name_key(name)]})" for name in absent if name_key(name) in cut
            ],
            "The redshifts of {0} are far from what their distances in {1} imply. Check both.": [
                curve.snid for curve in calibrators if not _fits_redshift(curve)
            ],
        }
        texts = (text.format(listing(own, 40), self.origin) for text, own in found.items() if own)
        journal.warnings += [text for text in texts if text not in journal.warnings]
        return marked


def without_distance(curve: LightCurve) -> LightCurve:
    """The curve as that of an SN whose distance comes from its redshift."""
    return curve if curve.host_mu is None else replace(curve, host_mu=None, host_mu_modes=None)


def _fits_redshift(curve: LightCurve) -> bool:
    assert curve.host_mu is not None and curve.z_c is not None
    least, most = np.multiply(_HUBBLE_RANGE, 10 ** (curve.host_mu / 5 - 5))
    return bool(least - _FASTEST_FLOW < SPEED_OF_LIGHT * curve.z_c * (1 + curve.z_c / 2) < most + _FASTEST_FLOW)


def _cepheids() -> HostDistances:
    """Each row has an SN, its host's modulus, an independent error d, and columns V. The covariance is d² + V Vᵀ."""
    hosts = {name: host for host, names in _CEPHEID_HOSTS.items() for name in names.split()}
    rows = {hosts[name.removeprefix("SN")]: cells for _, (name, *cells) in data_lines(fetch("calibrators")[0])}
    table = np.array(list(rows.values()), dtype=float)
    covariance = np.diag(table[:, 1] ** 2) + table[:, 2:] @ table[:, 2:].T
    return HostDistances("cepheids", hosts, dict(zip(rows, table[:, 0].tolist(), strict=True)), covariance)


def _table(path: Path, with_errors: bool) -> HostDistances:
    """A table with a row for each SN. One that names no host is alone in its own."""
    columns = parse_columns(read_lines(path), str(path), ["snid"])
    wanted = {"mu": "mu", "muerr": "mu_err"} if with_errors else {"mu": "mu"}
    if lacking := [label for key, label in wanted.items() if key not in columns.others]:
        raise SideError(f"{path} has no column {' or '.join(lacking)}. It needs snid, host, mu and mu_err, in mag.")
    hosts, values, seen = dict[str, str](), dict[str, list[float]](), set[str]()
    for row, text in enumerate(columns.cells["snid"]):
        where = columns.where(row)
        name, host = check_name(text, where), columns.cells["host"][row] if "host" in columns.cells else ""
        if name_key(name) in seen:
            raise SideError(f"{where}: {name} is listed twice. Keep one row.")
        seen.add(name_key(name))
        hosts[name] = host = name if host.lower() in BLANK else host
        own = [parse_number(columns.others[key][row], where, label) for key, label in wanted.items()]
        if not _MODULI[0] < own[0] < _MODULI[1]:
            raise SideError(f"{where}: mu is {own[0]:g}. Give a distance modulus in mag, such as 31.4 for 19 Mpc.")
        if not all(0 < error < 2 for error in own[1:]):
            raise SideError(f"{where}: mu_err is {own[1]:g}. Give an error in mag, above 0 and below 2.")
        if values.setdefault(host, own) != own:
            raise SideError(f"{where}: the host {host} has another mu or mu_err above. Give all of its SNe the same.")
    if not hosts:
        raise SideError(f"{path} has no rows. Add one for each calibrator.")
    errors = np.array([own[-1] * with_errors for own in values.values()])
    return HostDistances(str(path), hosts, {host: own[0] for host, own in values.items()}, np.diag(errors**2))
