"""Whether other photometry is within the reach of a trained estimator."""

from dataclasses import replace

import numpy as np

from side.errors import SideError, listing
from side.survey import LightCurve, Survey
from side.survey.hosts import host_moments


def _difference(trained: LightCurve, other: LightCurve) -> str | None:
    if len(other) != len(trained):
        return f"{len(other)} points instead of {len(trained)}"
    if (other.band != trained.band).any():
        return "other bands"
    if trained.photometric != other.photometric or (
        trained.photometric and host_moments(trained) != host_moments(other)
    ):
        return "another host's redshift"
    other = other.at_redshift(trained.z) if trained.photometric and trained.z else other
    for fact, tolerance in {"z": 1e-5, "z_c": 1e-5, "mwebv": 1e-3}.items():
        if abs(getattr(other, fact) - getattr(trained, fact)) > tolerance:
            return f"{fact} = {getattr(other, fact):g} instead of {getattr(trained, fact):g}"
    return "other dates" if np.abs(other.phase - trained.phase).max() > 0.02 else None


def match_cadence(trained: Survey, other: Survey) -> tuple[Survey, list[str]]:
    """`other` with its SNe in the run's order, and warnings. Another cadence is an error."""
    curves = dict(zip(other.snids, other.curves, strict=True))
    faults = [f"{snid} is not in the run" for snid in sorted(curves.keys() - set(trained.snids))]
    for curve in trained.curves:
        if curve.snid not in curves:
            faults.append(f"{curve.snid} is missing")
        elif difference := _difference(curve, curves[curve.snid]):
            faults.append(f"{curve.snid} has {difference}")
    for name in trained.bands.keys() & other.bands.keys():
        if abs(other.bands[name].reference / trained.bands[name].reference - 1) > 1e-4:
            faults.append(f"band {name} has another zero point or curve")
    if faults:
        raise SideError(
            f"The data are not on the run's cadence: {listing(faults, 5)}. A network knows only the SNe, dates and"
            " bands that it was trained for. Train on these data with side.train."
        )
    order = [other.snids.index(snid) for snid in trained.snids] if other.snids != trained.snids else slice(None)
    truth = other.truth and {name: value[order] if value.ndim else value for name, value in other.truth.items()}
    matched = replace(other, curves=tuple(curves[snid] for snid in trained.snids), truth=truth)
    ratios = np.log(matched.points("flux_err") / trained.points("flux_err"))
    names = [
        snid for snid, rows in zip(trained.snids, trained.slices, strict=True) if np.abs(ratios[rows]).mean() > 0.2
    ]
    warning = f"The errors of {listing(names)} differ from the run's by over 20 %. The posterior assumes the run's."
    return matched, [warning] if names else []
