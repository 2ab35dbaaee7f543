"""The Laplace approximation: each posterior's mode and curvature, from which the sampler starts."""

import torch
from torch import Tensor

from side.progress import progress
from side.sampling.target import EDGE, Gaussian, Target

SHORT_REACH = 0.05
"""Differences over so few deviations give the curvature at the mode itself, even where a ridge bends."""
_MOST_STEPS = 40
_SETTLED = 0.05
"""The search ends when a new curvature raises the log posterior by less than this, for every dozen globals."""
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.0)
"""The fractions of a Newton step that are tried. The last is no step at all."""
_FIRST_DEVIATION = 0.05
"""The first guess at each posterior deviation, in units of the prior's. One curvature can widen it to the prior's."""
_GLOBALS_A_CLIMB = 6
"""A curvature costs one gradient for each global. So it is followed by one quasi-Newton step for every so many."""
_STALLED = 0.002
"""The quasi-Newton steps end when one gains fewer nats than this."""


def laplace(
    target: Target,
    start: Tensor | Gaussian | None = None,
    label: str = "",
    central: bool = False,
    near: bool = False,
    reach: float = 0.5,
) -> Gaussian:
    """Find each mode by Newton's method, with the curvature from differences of gradients.

    Args:
        start: Probits near the modes, shape (globals,), or an earlier approximation. By default, the search starts at
            the prior's median.
        central: Take the differences on both sides. That costs twice as much, and a skewed global then no longer spoils
            the curvature of the others.
        near: The start is near enough for its curvature to serve, so the search ends as soon as the mode is found.
        reach: The differences span so many deviations. Along a curved ridge, a long one gives too narrow a normal.
    """
    target = target.for_mode()
    if isinstance(start, Gaussian):
        x, factor = start
    else:
        x = torch.zeros(target.surveys, 1, target.size, dtype=torch.float64) + (0 if start is None else start)
        factor = (_FIRST_DEVIATION * torch.eye(target.size, dtype=torch.float64)).expand(target.surveys, -1, -1)
    settled = _SETTLED * max(target.size / 12, 1)
    with progress(None, label and f"{label}, finding the mode", unit=" steps") as bar:
        for _ in range(_MOST_STEPS):
            steps = [reach * factor.mT, -reach * factor.mT][: 1 + central]
            slopes = target.log_posterior_with_slope(torch.cat([x, *(x + step for step in steps)], 1))[1]
            here, ahead, *behind = slopes.split([1, *[target.size] * len(steps)], 1)
            curvature = torch.linalg.solve(steps[0], (behind[0] - ahead) / 2 if central else here - ahead)
            # Whitened by the last estimate, an error in a narrow direction cannot swamp a wide one.
            heights, axes = torch.linalg.eigh(factor.mT @ (curvature + curvature.mT) @ factor / 2)
            root = factor @ axes / heights.abs().clamp(min=_FIRST_DEVIATION**2).sqrt()[:, None]
            variances, axes = torch.linalg.eigh(root @ root.mT)
            factor = axes * variances.clamp(1e-14, 1).sqrt()[:, None]  # never wider than the prior

            x, gain, stalled = _climb(target, x, here, factor @ factor.mT)
            bar.update()
            if (near and stalled) or (gain.max() < settled and heights.abs().log().abs().median() < 1):
                break
    return Gaussian(x, factor)


def _climb(target: Target, x: Tensor, slope: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, bool]:
    """A Newton step, and then some BFGS steps.

    Returns:
        The new points, the nats that each survey gained, and whether the last step gained next to nothing.
    """
    lengths, rows = torch.tensor(_STEP_LENGTHS, dtype=torch.float64)[:, None], torch.arange(target.surveys)
    total = torch.zeros(target.surveys, dtype=torch.float64)
    for left in reversed(range(max(target.size // _GLOBALS_A_CLIMB, 1))):
        step = slope @ covariance
        trials = (x + lengths * step / step.abs().amax(-1, keepdim=True).clamp(min=1)).clamp(-EDGE, EDGE)
        values = target.log_posterior(trials)
        best = values.max(1)
        gain, moved = best.values - values[:, -1], trials[rows, best.indices][:, None] - x
        x, total = x + moved, total + gain
        if not left or gain.max() < _STALLED:
            break
        fall = slope - (slope := target.log_posterior_with_slope(x)[1])
        curving = moved @ fall.mT
        weight = curving.reciprocal().where(curving > 1e-10, 0.0)  # where it curves the wrong way, nothing is learned
        projection = torch.eye(target.size) - weight * moved.mT @ fall
        covariance = projection @ covariance @ projection.mT + weight * moved.mT @ moved
    return x, total, bool(gain.max() < _STALLED)
