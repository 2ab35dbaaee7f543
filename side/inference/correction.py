"""A last stage on whole surveys, for networks that were trained on single SNe.

Each SN's small error adds up N times. What that leaves in the sum is mostly a smooth function of Θ, and some
overconfidence. So ln r → β ln r + c(Θ), with β ≤ 1 and c a low polynomial, is fitted by the contrastive loss on fresh
surveys. It is kept only where it is significant, so that a good network gains no noise from it.
"""

import math

import numpy as np
import torch
from torch import Tensor

from side.inference.estimator import Estimator
from side.simulator import SurveySimulator

_LIGHT_CURVES = 2_000_000
_WIDTH = 10.0
"""Of a weak normal prior on c's coefficients, nats."""


def correct(estimator: Estimator, simulator: SurveySimulator, most: int) -> dict[str, float]:
    """Fit the network's correction on up to `most` surveys. Returns β and the gain in nats a survey."""
    network, correction = estimator.network, estimator.network.correction
    count = int(np.clip(_LIGHT_CURVES // estimator.population.size, 256, max(most, 256)))
    trials = (estimator.simulate(simulator, size, block=16) for size in estimator.batch_sizes(count))
    code, truth = (
        torch.cat(part) for part in zip(*((estimator.code(data), unit) for data, unit, _ in trials), strict=True)
    )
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
    if not gain * count > (len(weights) + 1) * math.log(count) / 2:  # the Bayesian information criterion
        return {"temper": 1.0, "gain": 0.0}
    correction.temper.copy_(temper)
    correction.weights.copy_(weights)
    return {"temper": float(temper), "gain": gain}
