"""Do the surveys of a joint sample agree? Each is left out in turn, and each is given a grey offset of its own.

Both use Laplace approximations about the mode, which are far quicker than new posteriors.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from scipy.linalg import block_diag
from torch.special import ndtr

from side.effects.by_survey import SurveyOffsets
from side.errors import listing
from side.inference.integrated import Integrated
from side.inference.posterior import Posterior
from side.processes import in_processes
from side.sampling.laplace import laplace
from side.sampling.target import Gaussian, Target

_AS_LIKELY = 4.0
"""Another survey is named as well if an offset in it explains the disagreement to within this much χ²."""
_UNMEASURED = 1e-3
"""An offset whose precision is below this share of its prior's is not measured at all."""


def can_compare(estimator: Integrated) -> bool:
    """Whether there are several surveys, whose grey scatter has a mean that an offset could move."""
    population, labels = estimator.population, estimator.summariser.simulator.survey.first_samples
    return len(set(labels)) > 1 and "delta_M" not in (*population.whole, *population.fixed)


def _target(estimator: Integrated, counted: np.ndarray) -> Target:
    """The posterior from the marked SNe. The residuals of all still measure the flux errors, but not the offsets.

    No mean score is taken out, since the run's was measured for all of the SNe, and with no grey offsets.
    """
    data = estimator.observe(estimator.summariser.simulator.survey.points("flux"))
    errors = data.errors and data.errors.at_held_offsets()
    data = replace(
        data,
        errors=errors,
        weight=torch.from_numpy(counted).float()[None] * (1 if data.weight is None else data.weight),
    )
    return replace(estimator, mean_score={}).target(data)


def grey_offsets(estimator: Integrated, whole: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """The normal likelihood of the surveys' offsets with all else marginalised: its gradient at 0, and its
    precision."""
    survey = estimator.summariser.simulator.survey
    effect = SurveyOffsets().bind(survey)
    count, width = len(effect.surveys), effect.widths["grey_offset"]
    factor = torch.from_numpy(block_diag(whole.factor[0], 0.05 * np.eye(count)))[None]
    target = _target(replace(estimator, prior=estimator.prior.extended(effect)), np.ones(len(survey), dtype=bool))
    mean, factor = laplace(target, Gaussian(torch.nn.functional.pad(whole.mean, (0, count)), factor), near=True)
    precision = np.linalg.inv((factor @ factor.mT)[0, -count:, -count:].numpy())
    # The probits are in units of the prior's width, and that prior is divided out.
    return precision @ mean[0, 0, -count:].numpy() / width, (precision - np.eye(count)) / width**2


def disagreements(labels: list[str], pull: np.ndarray, precision: np.ndarray, false_alarm: float) -> list[str]:
    """Name the survey whose offset is the most significant, if it is beyond chance. Then allow for it, and go on."""
    warnings, least = list[str](), _UNMEASURED / SurveyOffsets.widths["grey_offset"] ** 2
    while True:
        own = precision.diagonal().clip(min=least)
        chi_square = np.where(own > least, pull**2 / own, 0.0)
        if stats.chi2.sf(chi_square[worst := int(chi_square.argmax())], 1) >= false_alarm / len(labels):
            return warnings
        rest_pull = pull - precision[worst] * pull[worst] / own[worst]
        rest = precision - np.outer(precision[worst], precision[worst]) / own[worst]
        # A rival is nearly as significant, and is no longer so once the worst is allowed for.
        explained = rest_pull**2 / rest.diagonal().clip(min=least) < _AS_LIKELY
        close = explained & (chi_square > chi_square[worst] - _AS_LIKELY)
        rivals = [labels[i] for i in np.flatnonzero(close) if i != worst]
        offset = pull[worst] / own[worst]
        warnings.append(
            f"The surveys disagree: the SNe of {labels[worst]} are {abs(offset):.3f} ± {own[worst] ** -0.5:.3f} mag"
            f" {'fainter' if offset > 0 else 'brighter'} than the others imply ({chi_square[worst] ** 0.5:.1f} σ)."
            + f" An offset in {listing(rivals)} would explain that about as well." * bool(rivals)
            + " Check the calibration and the selection, and see the result without that survey in the report."
        )
        pull, precision = rest_pull, rest


def compare_surveys(
    estimator: Integrated, posterior: Posterior, names: list[str], false_alarm: float
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """For each survey, its grey offset and some globals' posterior without its SNe. Also any warnings."""
    survey, population = estimator.summariser.simulator.survey, estimator.population
    labels, summary = list(dict.fromkeys(survey.first_samples.tolist())), posterior.summary()
    whole = laplace(_target(estimator, np.ones(len(survey), dtype=bool)), estimator.normal(survey.points("flux")))

    def centres_and_widths(normal: Gaussian) -> dict[str, tuple[float, float]]:
        x = normal.mean[0] + normal.factor[0].norm(dim=-1) * torch.tensor([[-1.0], [0.0], [1.0]])
        return {k: (float(v[1]), float(v[2] - v[0]) / 2) for k, v in population.from_unit(ndtr(x)).items()}

    (pull, precision), usual, table = grey_offsets(estimator, whole), centres_and_widths(whole), {}

    def leaving_out(label: str) -> dict[str, dict[str, float]]:
        """The mode's change is applied to the sampled posterior."""
        found = centres_and_widths(laplace(_target(estimator, survey.first_samples != label), whole, near=True))
        means = {name: summary[name]["mean"] + found[name][0] - usual[name][0] for name in names}
        return {k: {"mean": means[k], "std": summary[k]["std"] * found[k][1] / usual[k][1]} for k in names}

    each = in_processes(leaving_out, labels, "Leaving out each survey") if names else [{} for _ in labels]
    for place, (label, without) in enumerate(zip(labels, each, strict=True)):
        own = survey.first_samples == label
        weight = float(precision[place, place])
        offset = {"mean": float(pull[place]) / weight, "std": weight**-0.5} if weight > 1 else None
        table[label] = {"supernovae": int(own.sum()), "offset": offset, "without": without}
    return table, disagreements(labels, pull, precision, false_alarm)
