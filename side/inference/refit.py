"""Fits the last layer of ψ again, on whole surveys, when a polynomial cannot mend the sum over SNe.

A single SN's loss hardly sees an error that all SNe share. A whole survey's does, and with the SNe's codes fixed the
fit is convex. It is confined to the few directions of S that estimate the globals, so thousands of surveys suffice.
"""

import torch
from torch import Tensor

from side.networks.global_ratios import InnerProductRatio

BLOCK = 1024
"""Surveys that are contrasted with each other."""
_WIDTHS = (1.0, 0.3)
"""Of normal priors on the coefficients, in nats: those of terms in Θ alone, and of those that depend on the data."""


def _whitening(values: Tensor, floor: float) -> Tensor:
    """The map from centred values to their unit principal components, without those below `floor` of the largest."""
    variances, axes = torch.linalg.eigh(values.double().T.cov().view(values.shape[1], -1))
    kept = variances > floor * variances.max()
    return axes[:, kept] / variances[kept].sqrt()


def refit(ratio: InnerProductRatio, code: Tensor, unit: Tensor) -> None:
    """Change the ratio in place. `code` is S of a whole number of blocks of surveys. Its last entry counts the SNe."""
    with torch.no_grad():
        features, sums = ratio.features(unit).double(), code.double()
        to_basis = _whitening(features, 1e-7)
        basis = ((features - features.mean(0)) @ to_basis).float().unflatten(0, (-1, BLOCK))
        count = torch.eye(sums.shape[1], dtype=sums.dtype)[:, -1:] / sums[0, -1]  # S · count = 1
        to_scores = (torch.eye(len(count)) - count * sums.mean(0)) @ _whitening(sums, 1e-8)
        to_estimates = to_scores @ torch.linalg.lstsq(sums @ to_scores, unit.double() - 0.5).solution
        to_data = torch.cat([_WIDTHS[0] * count, _WIDTHS[1] * to_estimates @ _whitening(sums @ to_estimates, 1e-6)], 1)
        data = (sums @ to_data).float().unflatten(0, (-1, BLOCK))
        logits = torch.stack([ratio(*pair)[:, 0] for pair in zip(code.split(BLOCK), unit.split(BLOCK), strict=True)])
        logits -= logits.diagonal(dim1=1, dim2=2).clone()[..., None]
    weights, log_scale = (
        torch.zeros(data.shape[-1], basis.shape[-1], requires_grad=True),
        torch.zeros((), requires_grad=True),
    )
    optimiser = torch.optim.LBFGS([weights, log_scale], max_iter=80, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimiser.zero_grad()
        scores = torch.baddbmm(log_scale.clamp(-20, 1).exp() * logits, data @ weights, basis.mT)
        scores = scores.clamp(min=scores.detach().amax(-1, keepdim=True) - 50)  # tinier terms are slow denormals
        loss = (scores.logsumexp(-1) - scores.diagonal(dim1=1, dim2=2)).mean() + weights.square().sum() / 2 / len(code)
        loss.backward()
        return loss.detach()

    optimiser.step(closure)
    ratio.change(float(log_scale.detach().exp()), (to_basis @ weights.detach().double().T @ to_data.T).float())
