"""The Laplace approximation: each posterior's mode and curvature, from which the sampler starts."""

import torch
from torch import Tensor

from side.progress import progress
from side.sampling.target import EDGE, Gaussian, Target

_MOST_STEPS = 40
_SETTLED = 0.05
"""The search ends when a step raises the log posterior by less than this."""
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.0)
"""The fractions of a Newton step that are tried. The last is no step at all."""
_FIRST_DEVIATION = 0.05
"""The first guess at each posterior deviation, in units of the prior's. It only sets the first finite differences."""


def laplace(target: Target, start: Tensor | Gaussian | None = None, label: str = "") -> Gaussian:
    """Find each mode by Newton's method, with the curvature from differences of gradients over half a deviation.

    Args:
        start: Probits near the modes, shape (globals,), or an earlier approximation. By default, the search starts at
            the prior's median.
    """
    if isinstance(start, Gaussian):
        x, factor = start
    else:
        x = torch.zeros(target.surveys, 1, target.size, dtype=torch.float64) + (0 if start is None else start)
        factor = (_FIRST_DEVIATION * torch.eye(target.size, dtype=torch.float64)).expand(target.surveys, -1, -1)
    lengths = torch.tensor(_STEP_LENGTHS, dtype=torch.float64)[:, None]
    with progress(None, label and f"{label}, finding the mode", unit=" steps") as bar:
        for _ in range(_MOST_STEPS):
            slopes = target.log_posterior_with_slope(torch.cat([x, x + factor.mT / 2], 1))[1]
            curvature = torch.linalg.solve(factor.mT / 2, slopes[:, :1] - slopes[:, 1:])
            # Whitened by the last estimate, an error in a narrow direction cannot swamp a wide one.
            heights, axes = torch.linalg.eigh(factor.mT @ (curvature + curvature.mT) @ factor / 2)
            root = factor @ axes / heights.abs().clamp(min=1e-2).sqrt()[:, None]
            variances, axes = torch.linalg.eigh(root @ root.mT)
            factor = axes * variances.clamp(1e-14, 1).sqrt()[:, None]  # never wider than the prior

            step = slopes[:, :1] @ factor @ factor.mT
            step = step / step.abs().amax(-1, keepdim=True).clamp(min=1)
            trials = (x + lengths * step).clamp(-EDGE, EDGE)
            values = target.log_posterior(trials)
            best = values.max(1)
            x = trials[torch.arange(target.surveys), best.indices][:, None]
            bar.update()
            if (best.values - values[:, -1]).max() < _SETTLED and heights.abs().log().abs().median() < 1:
                break
    return Gaussian(x, factor)
