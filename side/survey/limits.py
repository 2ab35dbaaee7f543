"""A magnitude limit for a survey that cannot describe its own selection.

It is a logistic in one band's true peak magnitude, with a free limit and width. The band and the priors follow from the
survey's redshifts and filters, and never from its fluxes, which would then count twice.
"""

import numpy as np

from side.errors import SideError
from side.survey.selection.rules import KEY, Cuts, Inferred, Logistic, Rule
from side.survey.survey import Survey

_DEPTH_QUANTILE, _LIMIT_WIDTH = 0.7, 1.5
"""The limit's prior is centred on a typical SN at this quantile of the survey's redshifts, with this deviation, mag."""
_WIDTH = "Uniform(0.2, 0.7)"
"""Published spectroscopic efficiencies have widths near 0.45 mag. No search sees the true peak sharply, since it
catches each SN at some other phase, and through noise."""
_TYPICAL_PEAK = 24.0
"""A typical SN peaks at this magnitude plus 5 log10 of its luminosity distance in units of c / H0."""
_REST_WAVELENGTH, _BLUEST_SEARCH = 5000.0, 6200.0
"""Distant searches follow the first wavelength in the rest frame, where SNe Ia are bright. Nearby ones are made
anywhere from g to i, so the second, which is r's, is never far wrong. Both are in Å."""
_COMMON = 0.7
"""A band is a candidate if it saw at least this share as many SNe as the commonest one did."""


def resolved(rules: list[Rule], survey: Survey) -> list[Rule]:
    """The rules, with each `Inferred` made into a limit for every sample that it is for and that has only cuts."""
    found = [rule for rule in rules if not isinstance(rule, Inferred)]
    for label in dict.fromkeys(survey.first_samples.tolist()):
        if not len(rows := np.flatnonzero((survey.first_samples == label) & ~survey.calibrators)):
            continue
        names = ("", label.lower(), survey.curves[rows[0]].survey.lower())
        own = [rule for rule in rules if rule.survey.lower() in names and not isinstance(rule, Cuts)]
        if own and all(isinstance(rule, Inferred) for rule in own):
            z = np.quantile(survey.given_redshifts[rows], _DEPTH_QUANTILE)
            typical = _TYPICAL_PEAK + 5 * np.log10(z * (1 + z / 2))
            band = getattr(own[-1], "band", None) or _band(survey, rows)
            found.append(Logistic(band, f"Normal({typical:.1f}, {_LIMIT_WIDTH})", _WIDTH, "true"))
            found[-1].survey, found[-1].inferred = label * (survey.samples is not None), True
    return found


def _band(survey: Survey, rows: np.ndarray) -> str:
    """A commonly used band of one sample, which stays within the survey's rest wavelengths for all of its SNe."""
    dilation = 1 + np.where(survey.photometric, survey.given_redshifts, survey.each("z"))
    seen = [set(curve.band.tolist()) for curve in survey.curves]
    used = [
        np.divide(survey.bands[name].edges, own) for names, own in zip(seen, dilation, strict=True) for name in names
    ]
    least, most = np.min(used) * dilation[rows].max(), np.max(used) * dilation[rows].min()
    counts = {
        name: sum(name in seen[s] for s in rows)
        for name, band in survey.bands.items()
        if survey.photometric.any() or (least <= band.edges[0] * (1 + 1e-9) and band.edges[1] <= most * (1 + 1e-9))
    }
    if not any(counts.values()):
        raise SideError(
            f"{KEY}=inferred finds no band that the model covers for every SN of {survey.first_samples[rows[0]]}. Cut"
            " survey.redshift, or name one, as in {inferred:true,band:i}."
        )
    common = [name for name, count in counts.items() if count >= _COMMON * max(counts.values())]
    wanted = max(_REST_WAVELENGTH * np.median(dilation[rows]), _BLUEST_SEARCH)
    return min(common, key=lambda name: abs(np.log(survey.bands[name].centre / wanted)))
