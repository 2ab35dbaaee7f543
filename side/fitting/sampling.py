"""Each SN's exact posterior by importance sampling, and its model fluxes on any cadence.

An SN whose weights fail their checks is linearised again at its posterior mean, and gets more and wider draws. An
object whose redshift is inferred is fitted at each of its nodes, which are then weighted by their evidence.
"""

from dataclasses import dataclass, replace

import arviz_stats.base  # noqa: F401  The checks of the weights need it, and a first fit should not wait for it.
import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from side.effects.photo_z import photo_z_of
from side.fitting.population import MOST_DRAWS, KnownPopulation
from side.fitting.proposal import Proposal
from side.inference.posterior import CHANCE, Posterior
from side.inference.redshifts.search import located
from side.processes import in_processes
from side.sampling.report import FEWEST_EFFECTIVE, MOST_PARETO_K, SamplerReport
from side.sampling.target import resample
from side.seeds import seeded
from side.summaries.best_fit import best_fits
from side.summaries.summariser import Summariser
from side.survey import LightCurve, Survey

_POINTS_AT_ONCE = 1500
"""SNe are fitted in parts of about so many points, which the cores share."""
_MORE, _WIDER = 4, 0.6
"""Each further try has this many times the draws, and this many times the precision in its proposal."""
_CURVE_DRAWS = 256
"""Draws of ε that are kept for the model fluxes. They give the fluxes' uncertainty to 5 %."""


@dataclass(frozen=True)
class Sampled:
    """One SN's fit.

    Attributes:
        posterior: Weighted draws of its locals, with the distance that its redshift implies.
        photometric: Weighted draws from the light curve alone, with the distance modulus `mu` in the place of δM.
        whole: Equally weighted draws from the first, of everything that its fluxes depend on. `population` is each
            one's place among the draws of the globals.
        model: The posterior mean and deviation of FLUXCAL at each of its points, shape (2, points).
        chi_square: The χ² of its best fit under broad priors, with ε's share. It has about one degree a point.
        log_evidence: ln of its evidence, up to a constant that is the same at every redshift.
    """

    posterior: Posterior
    photometric: Posterior
    whole: dict[str, np.ndarray]
    model: np.ndarray
    chi_square: float
    log_evidence: float


def is_reliable(report: SamplerReport | None) -> bool:
    """Whether some weights pass. Pareto k says nothing of weights that are nearly even, whose tail is only noise."""
    assert report is not None
    light_tail = (report.pareto_k or 0) <= MOST_PARETO_K or report.effective_draws > report.draws / 2
    return report.effective_draws >= FEWEST_EFFECTIVE and light_tail


def fit_survey(known: KnownPopulation, survey: Survey, draws: int, seed: int) -> tuple[Survey, list[Sampled]]:
    """The survey with each object at its likeliest redshift, and each one's fit."""
    if survey.photometric.any():
        simulator, population = known.on(survey)
        survey = located(simulator.settings, population, survey)
    each = [np.array(curve.z_nodes if curve.photometric else [curve.z], dtype=float) for curve in survey.curves]
    owner, z = np.arange(len(survey)).repeat([len(own) for own in each]), np.concatenate(each)
    rows = survey.at_redshifts(owner, z)
    order = np.argsort(np.bincount(rows.owner), kind="stable")  # a part's SNe are padded to one number of points
    ends = np.bincount(rows.owner)[order].cumsum() // _POINTS_AT_ONCE
    parts = np.split(order, np.flatnonzero(np.diff(ends)) + 1)

    def one(number: int) -> list[Sampled]:
        with seeded(seed, "fit", number), torch.no_grad():
            return _fit_part(known, _only(rows, parts[number]), draws)

    results = in_processes(one, range(len(parts)), "Fitting")
    found = dict(zip(order.tolist(), (fit for part in results for fit in part), strict=True))
    log_prior, starts = _log_redshift_prior(known, survey, owner, z), np.searchsorted(owner, range(len(survey) + 1))
    fits = []
    for curve, first, end in zip(survey.curves, starts, starts[1:], strict=False):
        nodes = [found[row] for row in range(first, end)]
        with seeded(seed, "nodes", first):
            fits.append(_over_nodes(nodes, z[first:end], log_prior[first:end]) if curve.photometric else nodes[0])
    return survey, fits


def _only(survey: Survey, supernovae: np.ndarray) -> Survey:
    return replace(survey, curves=tuple(survey.curves[s] for s in supernovae.tolist()), truth=None)


def _fit_part(known: KnownPopulation, survey: Survey, draws: int) -> list[Sampled]:
    summariser = Summariser(*known.on(survey))
    best = best_fits(summariser)
    start = best.best.where(best.best.isfinite(), summariser.mean)
    with_redshift, without = (_until_reliable(known, summariser, start, draws, alone) for alone in (False, True))
    pairs = zip(with_redshift, without, best.chi_square.tolist(), strict=True)
    return [replace(fit, photometric=other.posterior, chi_square=chi_square) for fit, other, chi_square in pairs]


def _until_reliable(
    known: KnownPopulation, summariser: Summariser, about: Tensor, draws: int, photometric: bool, power: float = 1.0
) -> list[Sampled]:
    """Fits with only their `posterior`, from a proposal that is linearised about some parameters."""
    survey, population = summariser.simulator.survey, known.population
    at_nodes = bool(survey.photometric.any()) and not photometric
    drawn = Proposal.about(summariser, about).draw(known.unit[:draws], photometric, power, with_evidence=at_nodes)
    weight, found = drawn.log_weight.softmax(0), []
    for s, curve in enumerate(survey.curves):
        own, flux = weight[:, s].nan_to_num(1 / draws), drawn.flux[:, survey.slices[s]].double().nan_to_num(0, 0, 0)
        failed = not weight[:, s].isfinite().all()
        named = {name: values[:, s].numpy() * (np.nan if failed else 1) for name, values in drawn.values.items()}
        report = SamplerReport(0.0, draws=draws) if failed else SamplerReport.of_weights(own.numpy())
        shown = {
            name: named[name] for name in named if name in ("mu", *population.local_names) or name.startswith(CHANCE)
        }
        posterior = Posterior(shown, own.numpy(), [curve.snid], sampler=report)
        chosen, mean = resample(own, _CURVE_DRAWS).numpy(), own @ flux
        whole = {name: values[chosen] for name, values in named.items()} | {"population": chosen}
        model = torch.stack([mean, (own @ (flux - mean).square()).sqrt()]).numpy() * (np.nan if failed else 1)
        found.append(Sampled(posterior, posterior, whole, model, np.nan, float(drawn.log_evidence[s])))

    poor = np.flatnonzero([not is_reliable(fit.posterior.sampler) for fit in found])
    if draws < MOST_DRAWS:
        means = (weight[..., None] * drawn.parameters.nan_to_num(0, 0, 0)).sum(0)
        means = means.where(means.isfinite(), about)
        for s in poor.tolist():  # one at a time, which bounds the memory
            alone = summariser if len(survey) == 1 else Summariser(*known.on(_only(survey, np.array([s]))))
            (found[s],) = _until_reliable(
                known, alone, means[[s]], min(_MORE * draws, MOST_DRAWS), photometric, power * _WIDER
            )
    return found


def _log_redshift_prior(known: KnownPopulation, survey: Survey, owner: np.ndarray, z: np.ndarray) -> np.ndarray:
    """ln of each node's prior weight: its host's likelihood times its width, under a flat density of redshifts."""
    if (effect := photo_z_of(known.population)) is None:
        return np.zeros(len(z))
    values = known.population.with_fixed({name: draws.float() for name, draws in known.averaged().items()})
    hosts = effect.log_host(values, torch.from_numpy(owner), torch.from_numpy(z).float())
    return hosts.view(-1, len(z)).logsumexp(0).numpy() + np.log(z)


def _over_nodes(nodes: list[Sampled], z: np.ndarray, log_prior: np.ndarray) -> Sampled:
    """One object's fit from those at each of its redshifts. The distance takes the same redshifts, as a run's does."""
    log_weight = np.nan_to_num(np.array([node.log_evidence for node in nodes]) + log_prior, nan=-1e30, neginf=-1e30)
    share = softmax(log_weight)
    used = [(node, at, own) for node, at, own in zip(nodes, z, share, strict=True) if own > 0]

    def joined(parts: list[Posterior]) -> Posterior:
        draws = {name: np.concatenate([part.globals[name] for part in parts]) for name in parts[0].globals}
        draws["z"] = np.repeat([at for _, at, _ in used], [len(part.weights) for part in parts])
        weights = np.concatenate([own * part.weights for part, (*_, own) in zip(parts, used, strict=True)])
        return Posterior(draws, weights, parts[0].snids, sampler=SamplerReport.of_weights(weights))

    chosen, order = resample(torch.from_numpy(share), _CURVE_DRAWS).numpy(), np.arange(_CURVE_DRAWS)
    whole = {name: np.stack([node.whole[name] for node in nodes])[chosen, order] for name in nodes[0].whole}
    mean = sum(own * node.model[0] for node, _, own in used)
    variance = sum(own * (node.model[1] ** 2 + (node.model[0] - mean) ** 2) for node, _, own in used)
    return Sampled(
        joined([node.posterior for node, *_ in used]),
        joined([node.photometric for node, *_ in used]),
        whole | {"z": z[chosen]},
        np.stack([mean, np.sqrt(variance)]),
        nodes[int(share.argmax())].chi_square,
        float(np.logaddexp.reduce(log_weight)),
    )


@torch.no_grad()
def model_fluxes(known: KnownPopulation, survey: Survey, curve: LightCurve, fit: Sampled) -> np.ndarray:
    """Posterior draws of an SN's true FLUXCAL at the points of `curve`, whose bands are in `survey`.

    Returns:
        Shape (draws, points).
    """
    redshifts = fit.whole.get("z", np.full(_CURVE_DRAWS, curve.z))
    found, alone = np.empty((_CURVE_DRAWS, len(curve))), replace(survey, curves=(curve,), truth=None)
    for z in np.unique(redshifts):
        simulator, population = known.on(alone.at_redshifts(np.zeros(1, dtype=int), np.array([z])))
        own = {name: torch.from_numpy(draws[redshifts == z]) for name, draws in fit.whole.items() if name != "z"}
        unit = known.unit[own.pop("population")]
        values = population.constants(len(unit)) | population.from_unit(unit)
        found[redshifts == z] = simulator.flux.in_parts(values | {k: v[:, None] for k, v in own.items()}).numpy()
    return found
