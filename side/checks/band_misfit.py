"""How each band differs from what an SN's other bands predict, in the model linearised at its best fit."""

from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from side.errors import listing
from side.summaries.best_fit import Fit
from side.survey import Survey
from side.survey.lightcurve import FLUX_PER_MAG

_STANDS_OUT = 1.5
"""A band's χ² a point must also be this many times that of the survey's median band."""
_LINEARISATION = 1e-3
"""The error of a band's offset that comes from linearising each fit, mag. It does not shrink as SNe are added."""
Table = dict[str, Any]


def _statistics(
    jacobian: Tensor, residual: Tensor, offset: Tensor, width: Tensor, shift: Tensor, member: Tensor
) -> Tensor:
    """For each band of one SN: points, χ² given the other bands, and the score and information of an offset.

    Args:
        offset: The best fit less the mean of its prior, whose deviations are `width`.
    """
    precision = jacobian.T @ jacobian + torch.diag(width**-2)
    # What follows holds only at the linear model's own minimum, and the search may have stopped short of it.
    residual = residual - jacobian @ torch.linalg.solve(precision, residual @ jacobian - offset / width**2)
    found = torch.zeros(4, member.shape[1], dtype=torch.float64)
    for band in member.any(0).nonzero().flatten().tolist():
        own, r, effect = jacobian[member[:, band]], residual[member[:, band]], shift[member[:, band]]
        chi2 = r @ r + r @ own @ torch.linalg.solve(precision - own.T @ own, r @ own)
        information = effect @ effect - effect @ own @ torch.linalg.solve(precision, effect @ own)
        found[:, band] = torch.stack([r.new_tensor(len(r)), chi2, r @ effect, information])
    return found


def band_residuals(
    survey: Survey, fit: Fit, mean: Tensor, width: Tensor, level: float, normal: np.ndarray | None = None
) -> tuple[Table, Table]:
    """A table of each SN's bands, and one of the survey's bands, flagged with this overall false-alarm rate."""
    mean, width = mean.expand_as(fit.best), width.expand_as(fit.best)
    names = sorted(survey.bands, key=lambda name: survey.bands[name].centre)
    member, shift = (
        torch.from_numpy(survey.points("band")[:, None] == np.array(names)),
        -FLUX_PER_MAG * fit.flux / fit.error,
    )
    parts = [
        _statistics(fit.jacobian[r], fit.residual[r], fit.best[s] - mean[s], width[s], shift[r], member[r])
        if normal is None or normal[s]
        else torch.zeros(4, len(names), dtype=torch.float64)
        for s, r in enumerate(survey.slices)
    ]
    counts, chi2, scores, weight = torch.stack(parts, 1).numpy()
    weight, seen = weight.clip(1e-12), np.nonzero(counts)
    residuals = {"snid": [survey.snids[s] for s in seen[0]], "band": [names[b] for b in seen[1]]}
    residuals |= {"points": counts[seen], "chi2": chi2[seen]}
    residuals |= {"offset_mag": (scores / weight)[seen], "offset_error": weight[seen] ** -0.5}

    offset = scores.sum(0) / weight.sum(0)
    # The error is the larger of the formal one and that from the scatter between SNe.
    error = np.sqrt(np.maximum(weight.sum(0), np.square(scores - offset * weight).sum(0))) / weight.sum(0)
    points, level = counts.sum(0).clip(1), level / 2 / len(names)
    reduced = chi2.sum(0) / points
    shifted = np.abs(offset) / np.hypot(error, _LINEARISATION) > stats.norm.isf(level / 2)
    scattered = (stats.chi2.sf(chi2.sum(0), points) < level) & (reduced > _STANDS_OUT * np.median(reduced))
    flags = [
        " ".join(["scatter"] * a + ["offset"] * b) for a, b in zip(scattered.tolist(), shifted.tolist(), strict=True)
    ]
    bands = {"band": names, "points": points, "chi2_per_point": reduced, "offset_mag": offset, "offset_error": error}
    return residuals, bands | {"sigmas": offset / error, "flag": flags}


def band_warnings(bands: Table) -> list[str]:
    """One warning for all of the flagged bands, the worst first. The report's table has every band's figures."""
    found, reduced = [], bands["chi2_per_point"]
    for b in (b for b in np.argsort(-reduced) if bands["flag"][b]):
        offset = bands["offset_mag"][b]
        faults = {
            "scatter": f"χ² is {reduced[b]:.1f} a point",
            "offset": f"{abs(offset):.3f} mag {'fainter' if offset > 0 else 'brighter'}",
        }
        found.append(f"{bands['band'][b]} ({', and '.join(faults[flag] for flag in bands['flag'][b].split())})")
    warning = (
        f"Some bands disagree with the others, whose median χ² is {np.median(reduced):.1f} a point: {listing(found)}."
        " Check their calibration, and whether the model was trained on them. survey.exclude_bands leaves them out."
    )
    return [warning] if found else []
