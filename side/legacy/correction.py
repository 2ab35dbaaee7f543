"""A last stage on whole surveys, for networks that were trained on single SNe.

Each SN's small error adds up N times. What that leaves in the sum is mostly a smooth function of Θ, and some
overconfidence. So ln r → β ln r + c(Θ), with β ≤ 1 and c a low polynomial, is fitted by the contrastive loss on fresh
surveys. It is kept only where it is significant, so that a good network gains no noise from it.

With many globals, the truth stands out among draws from the prior even when the ratio is biased. The final round then
fits again, with negatives from each survey's own posterior. Offsets that the network removes from the data get a slope
and a temper of their own instead, in the final round.
"""

import math

import torch
from torch import Tensor

from side.legacy.estimator import Estimator
from side.legacy.networks.network import Network
from side.legacy.offsets import OffsetEstimator
from side.sampling.target import resample
from side.simulator import SurveySimulator

UNDERTRAINED = 0.8
"""A smaller β means that the network is well short of the exact posterior."""
_LIGHT_CURVES = 2_000_000
"""The most for a scouting round. The final one has no such limit: the bias that it can see, in deviations of the
posterior, depends on the number of surveys and not on their size."""
_WIDTH = 10.0
"""Of a weak normal prior on c's coefficients, nats."""
_TOO_EASY = 2.5
"""A contrastive loss below this many nats means that few of the negatives compete with the truth."""
_NEGATIVES = 63


def correct(estimator: Estimator, simulator: SurveySimulator, most: int, refine: bool) -> dict[str, float]:
    """Fit the network's correction on up to `most` surveys. Returns β and the gain in nats a survey.

    Args:
        refine: Also take the costlier steps, where they are needed.
    """
    network, correction = estimator.network, estimator.network.correction
    affordable = _LIGHT_CURVES // estimator.population.size
    count = max(most if refine else min(most, affordable), 256)
    gain, loss = _fit(network, *_surveys(estimator, simulator, count))
    if isinstance(estimator, OffsetEstimator):
        if refine:  # a wide box's extreme surveys would swamp these moments
            _correct_offsets(estimator, simulator, count)
        return {"temper": float(correction.temper * estimator.network.temper), "gain": gain}
    if refine and loss < _TOO_EASY:
        gain += _refine(estimator, simulator, 2 * count)
    return {"temper": float(correction.temper), "gain": gain}


def _surveys(estimator: Estimator, simulator: SurveySimulator, count: int) -> tuple[Tensor, Tensor]:
    """S and the true globals of fresh surveys."""
    trials = estimator.trials(simulator, count, block=16)
    codes, truths = zip(*(estimator.given_truth(data, unit) for data, unit, _ in trials), strict=True)
    return torch.cat(codes), torch.cat(truths)


def _fit(network: Network, code: Tensor, truth: Tensor) -> tuple[float, float]:
    """Set β and c. Returns their gain, and the loss that is left."""
    correction, count = network.correction, len(code)
    with torch.no_grad():
        logits = network.global_ratio(code, truth)[:, 0]
        logits = logits - logits.diagonal()[:, None]
    terms = correction.terms(truth)

    def loss(temper: Tensor, weights: Tensor) -> Tensor:
        shifts = terms @ weights
        scores = torch.addcmul(shifts, temper, logits)
        scores = scores.clamp(min=scores.detach().amax(1, keepdim=True) - 50)  # tinier terms are slow denormals
        return (scores.logsumexp(1) - shifts).mean()

    def fit(free_temper: bool) -> tuple[Tensor, Tensor]:
        log_temper, weights = (
            torch.zeros((), requires_grad=free_temper),
            torch.zeros(terms.shape[1], requires_grad=True),
        )
        optimiser = torch.optim.LBFGS(
            [weights, log_temper][: 1 + free_temper], max_iter=30, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            optimiser.zero_grad()
            penalty = (weights / _WIDTH).square().sum() / 2 / count
            (value := loss(log_temper.clamp(-20, 1).exp(), weights) + penalty).backward()
            return value.detach()

        optimiser.step(closure)
        return log_temper.detach().exp(), weights.detach()

    temper, weights = fit(True)
    if temper > 1:
        temper, weights = fit(False)
    gain = float(loss(torch.ones(()), 0 * weights) - loss(temper, weights))
    if not _significant(gain, count, len(weights)):
        temper, weights, gain = torch.ones(()), 0 * weights, 0.0
    correction.temper.copy_(temper)
    correction.weights.copy_(weights)
    return gain, float(loss(temper, weights))


def _significant(gain: float, surveys: int, terms: int) -> bool:
    """By the Bayesian information criterion."""
    return gain * surveys > (terms + 1) * math.log(surveys) / 2


@torch.no_grad()
def _correct_offsets(estimator: OffsetEstimator, simulator: SurveySimulator, count: int) -> None:
    """At the true offsets, a log likelihood's slope has a mean of zero, and a variance equal to its mean curvature."""
    network, slopes, curvatures = estimator.network, [], []
    for data, truth, _ in estimator.trials(simulator, count, block=16):
        precision = network.response.least_squares(data)[0]
        steps = torch.linalg.cholesky((precision + torch.eye(len(precision))).inverse()).T / 2
        x = network.offsets(truth)[:, None] + torch.cat([0 * steps[:1], steps, -steps])
        values = network.joint(estimator.summed(data, x), truth[:, None].expand(-1, x.shape[1], -1))
        up, down = (values[:, 1:] - values[:, :1]).chunk(2, 1)
        slopes.append((up - down) / 2)
        curvatures.append(-up - down)
    slope, curvature = torch.cat(slopes), torch.cat(curvatures).mean(0)
    mean, covariance = slope.mean(0), slope.T.cov().view(len(steps), -1)
    if _significant(float(mean @ torch.linalg.solve(covariance, mean)) / 2, count, len(steps)):
        network.add_slope(-torch.linalg.solve(steps, mean))
    ratio = float((curvature / covariance.diagonal()).mean().clamp(min=1e-3))
    if ratio < 1 - 4 * math.sqrt(2 / count):
        network.temper.fill_(ratio)


@torch.no_grad()
def _refine(estimator: Estimator, simulator: SurveySimulator, count: int) -> float:
    """Tell the truth from draws of the current posterior, by Newton's method. What parts them is its error."""
    network, correction, parts = estimator.network, estimator.network.correction, []
    for data, truth, _ in estimator.trials(simulator, count, block=16):
        draws = estimator.global_draws(data, 1024)
        chosen = resample(draws.weight, _NEGATIVES)[..., None].expand(-1, -1, truth.shape[1])
        unit = torch.cat([truth[:, None], draws.unit.gather(1, chosen)], 1)
        features = torch.cat([correction.terms(unit), network.log_ratio(estimator.code(data), unit)[..., None]], -1)
        parts.append(features - features[:, :1])
    features = torch.cat(parts)

    def loss(at: Tensor) -> float:
        return float((features @ at).logsumexp(1).mean() + (at / _WIDTH).square().sum() / 2 / count)

    best = torch.zeros(features.shape[-1])
    start, most = loss(best), 1 / float(correction.temper) - 1  # the last coefficient scales ln r, up to β = 1
    for _ in range(8):
        weight = (features @ best).softmax(1)[..., None]
        mean = (weight * features).sum(1)
        scaled = ((features - mean[:, None]) * weight.sqrt()).flatten(0, 1)
        curvature = scaled.T @ scaled + torch.eye(len(best)) / _WIDTH**2
        slope = mean.sum(0) + best / _WIDTH**2
        step = torch.linalg.solve(curvature, slope)
        if best[-1] - step[-1] > most:
            step[-1] = best[-1] - most
            step[:-1] = torch.linalg.solve(curvature[:-1, :-1], slope[:-1] - curvature[:-1, -1] * step[-1])
        best = min((best - length * step for length in (1, 0.5, 0.2, 0.05, 0)), key=loss)
    if not _significant(gain := start - loss(best), count, len(best) - 1) or best[-1] <= -1:
        return 0.0
    correction.temper.mul_(1 + best[-1])
    correction.weights.mul_(1 + best[-1]).add_(best[:-1])
    return gain
