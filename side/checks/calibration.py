"""Do the light curves agree with the calibration's priors?"""

from typing import Any

import numpy as np
from scipy import stats

from side.effects import Calibration
from side.inference.posterior import Posterior
from side.priors import Population


def calibration_fit(population: Population, posterior: Posterior) -> dict[str, Any] | None:
    """How far the data have pulled the zero points and the filters' shifts, if the model has any.

    Returns:
        `chi2`, the sum over the `modes` of the square of each one's posterior mean, in its prior's deviations. `worst`
        names the furthest, which lies `worst_sigmas` out. A mode that the data do not measure stays at zero, so the χ²
        of a right calibration is about `measured`, which counts each mode by how much its posterior has narrowed.
    """
    widths = {k: v for e in population.effects if isinstance(e, Calibration) for k, v in e.widths.items()}
    if not (names := [name for name in widths if name in posterior.globals]):
        return None
    found = posterior.only(names).summary()
    means, deviations = np.array([[found[name][key] / widths[name] for name in names] for key in ("mean", "std")])
    worst = int(np.abs(means).argmax())
    return {
        "chi2": float(means @ means),
        "modes": len(names),
        "measured": float((1 - deviations**2).sum()),
        "worst": names[worst],
        "worst_sigmas": float(abs(means[worst])),
    }


def calibration_warnings(fit: dict[str, Any] | None, false_alarm: float) -> list[str]:
    """Warn if the χ² is beyond chance even for modes that were all measured exactly."""
    if fit is None or stats.chi2.sf(fit["chi2"], fit["modes"]) >= false_alarm:
        return []
    return [
        f"The light curves reject the calibration: its χ² is {fit['chi2']:.0f} in {fit['modes']} modes. If several"
        " surveys saw the same SNe, infer each light curve's own offsets with effects=[flux_errors] and"
        " 'priors.effects.flux_errors.offset=HalfNormal(0.03)'. Otherwise free the SED, or widen the priors."
    ]
