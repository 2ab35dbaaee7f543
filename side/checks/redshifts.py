"""Names the objects whose inferred redshifts cannot be trusted."""

import numpy as np

from side.effects.photo_z import KEY, photo_z_of
from side.errors import listing
from side.inference.posterior import Posterior
from side.priors import Population
from side.survey import Survey

_PRESSING = 0.05
"""A posterior presses on an end when the last node there holds this much of it."""


def redshift_warnings(survey: Survey, population: Population, posterior: Posterior, misfits: np.ndarray) -> list[str]:
    """`misfits` marks the objects that fit badly at their likeliest redshift. Likely contaminants are not named."""
    effect, nodes = photo_z_of(population), posterior.redshifts_as_ia or posterior.redshifts
    if effect is None or effect.ends is None or nodes is None:
        return []
    step, judged = survey.each("z_step")[nodes.owner], survey.photometric & posterior.normal
    at_end = (np.abs(np.log(nodes.z[:, None] / effect.ends)) < step[:, None]).any(1)
    joined = (np.diff(nodes.owner) == 0) & (np.diff(np.log(nodes.z)) < 1.5 * step[1:])
    outermost = ~(np.append(joined, False) & np.append(False, joined))

    def holding(marked: np.ndarray, most: float) -> np.ndarray:
        return np.bincount(nodes.owner, nodes.weight * marked) > most

    pressing = holding(at_end, _PRESSING)
    alone, others = np.bincount(nodes.owner) < 3, ~pressing & ~misfits
    other_cure = ", or use effects=[contaminants]" if posterior.p_ia is None else ""
    found = {
        "No redshift gives a good fit to {}. Their z_mean is not to be trusted, and they weigh on the result: put them"
        f" in survey.exclude{other_cure}.": misfits,
        f"The redshift of {{}} presses on an end of the range {effect.ends[0]:g} to {effect.ends[1]:g}, so its"
        f" posterior is cut off. Widen {KEY}.range.": pressing,
        f"The redshift of {{}} is sharper than the grid, so z_std is too small. Halve {KEY}.step.": alone & others,
        "The redshift of {} lies at the edge of the nodes that the search kept, so z_std is too small. The search takes"
        " the SED and the zero points at their priors' centres. If many objects are named, correct those first, as with"
        " side.fit_sed.": holding(outermost, 0.5) & ~alone & others,
    }
    named = {text: [survey.snids[s] for s in np.flatnonzero(marked & judged)] for text, marked in found.items()}
    return [text.format(listing(names, 40)) for text, names in named.items() if names]
