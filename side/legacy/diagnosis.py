"""How far an older estimator can be trusted."""

from collections.abc import Iterator

from side.checks.validation import Validator
from side.errors import listing
from side.inference.posterior import Posterior
from side.legacy.correction import UNDERTRAINED
from side.legacy.estimator import Estimator
from side.priors import Population
from side.simulator import SurveySimulator
from side.training.diagnostics import Diagnostics
from side.training.records import Record
from side.training.truncation import Truncation, pressing

_SURVEYS = 128


def training_warnings(
    records: list[Record], truncation: Truncation, population: Population, posterior: Posterior
) -> Iterator[str]:
    correction = records[-1].get("correction", {})
    temper = correction.get("temper", 1)
    undertrained = temper < UNDERTRAINED
    # A box that is wider than it need be has done no harm, if the network then passed its check on whole surveys.
    harmless = correction and not undertrained and not pressing(population, posterior)
    out_of_rounds = len(records) == truncation.max_rounds > 1
    if out_of_rounds and not harmless and not truncation.settled(population, posterior, lenient=True):
        yield "The box was still changing in the last round. Raise truncation.max_rounds."
    if undertrained:
        yield (
            f"The network is undertrained: its log ratio had to be scaled by {temper:.2f}, so the"
            " posterior is wider than the data allow. Raise training.budget."
        )


def diagnose(
    estimator: Estimator,
    simulator: SurveySimulator,
    truncation: Truncation,
    posterior: Posterior,
    records: list[Record],
    seed: int,
) -> Diagnostics:
    population = estimator.population
    warnings = list(training_warnings(records, truncation, population, posterior))
    if estimator.network.learns_direct:
        warnings.append(
            f"This network had to learn how {listing(population.direct)} act on the fluxes, and can be off by about"
            " 1 σ. Check it with side.validate and side.mcmc, or use network=default."
        )
    if lacking := sorted(population.restrictions.keys() - records[-1]["models"].keys()):
        warnings.append(
            f"No Bayes factor for {', '.join(lacking)}. That needs a joint ratio, as in network=default, and"
            " truncation bounds that hold the simpler model, equal for the parameters that it ties."
        )
    pulls = Validator(estimator, simulator, seed).examine(_SURVEYS, with_locals=False).pulls
    bias = {
        name: {
            "mean": float(found.pull.mean()),
            "error": float(found.pull.std()) / _SURVEYS**0.5,
            "degrees": _SURVEYS - 1,
        }
        for name, found in pulls.items()
    }
    return Diagnostics.of(bias, warnings)
