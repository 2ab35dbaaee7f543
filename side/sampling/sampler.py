"""The one sampler of the globals, for runs, refits and validation.

It finds the mode, narrows its coordinates to the posterior, and tries importance sampling. Chains take over for any
posterior whose weights fail their checks. For a full result with many globals they do so from the start, unless the
ratio is costly and the posterior nearly normal. A ratio without a gradient can only have importance sampling.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtri

from side.sampling.chains import CHAINS, run_chains
from side.sampling.importance import MANY_GLOBALS, weighted_draws
from side.sampling.laplace import SHORT_REACH, laplace
from side.sampling.narrowing import Narrowing
from side.sampling.report import MOST_R_HAT, SamplerReport
from side.sampling.target import Draws, Gaussian, Target, effective_size, to_unit

FULL, ROUGH = 1000, 100
"""Effective draws of a result, and of a posterior that only steers the training or is one trial among many."""
_IMPORTANCE_TRIES = 3
"""With few globals, all of these together cost less than chains."""
_STARTING_DRAWS = 128
"""With many globals, the chains start from the best of this many weighted draws."""
_NEARLY_NORMAL = 0.15
"""If those are worth this share of their number, importance sampling is quicker than the chains."""
_LONGEST = 12
"""The chains stop at this many times the length that independent draws would have needed."""
_COSTLY_SHARE = 0.5
"""A costly ratio is asked for this share of the usual effective draws. The limit on R-hat stays the same."""


def sample(
    target: Target,
    draws: int,
    effective: int = FULL,
    start: Tensor | Gaussian | None = None,
    label: str = "",
    costly: bool = False,
) -> Draws:
    """Draw from every posterior of a target, and report how well each was sampled.

    Args:
        draws: How many importance sampling takes.
        effective: How many independent draws they should be worth. At most a quarter of `draws` is asked of importance
            sampling.
        start: Probits near the modes, shape (globals,), if any are known. Or else the result of `first_normal`.
        label: The name of the progress bars. Without one there are none.
        costly: Chains would take minutes, so it is worth giving up their stricter checks if weights will do.
    """
    if target.with_slope is None:
        return _draw(target, None, draws, effective, label)
    many = target.size > MANY_GLOBALS
    first = start if isinstance(start, Gaussian) else first_normal(target, start, label)
    # With many globals there are no tries that would widen a normal which is too narrow along a curved ridge.
    local: dict[str, Any] = {"central": True, "reach": SHORT_REACH} if many else {}
    first = laplace(target, first, label, near=True, **local) if many else first
    narrowing = Narrowing.on(target, first)
    narrowed = narrowing.apply(target)
    normal = laplace(narrowed, narrowing.carry(first), label, **local)
    found = _draw(narrowed, normal, draws, effective, label, costly)
    return found._replace(unit=narrowing.to_prior(found.unit)[0])


def first_normal(target: Target, start: Tensor | None, label: str = "") -> Gaussian:
    """The Laplace approximation from which the sampler starts. With many globals, it has the curvature at `start`."""
    return laplace(target, start, label, near=start is not None and target.size > MANY_GLOBALS)


def sketch(
    target: Target, draws: int, start: Tensor | None = None, label: str = "", costly: bool = False, near: bool = False
) -> Draws:
    """Draws that only show where a posterior lies.

    With many globals or a costly ratio, they come from its Laplace approximation. `near` is as in `laplace`.
    """
    if target.size <= MANY_GLOBALS and not costly:
        return sample(target, draws, ROUGH, start, label)
    return approximate(target, draws, start, label, near=near and target.size > MANY_GLOBALS)


def approximate(target: Target, draws: int, start: Tensor | None, label: str = "", **options: Any) -> Draws:
    """Draws from each posterior's Laplace approximation. The options are those of `laplace`."""
    first = laplace(target, start, label, **options)
    narrowing = Narrowing.on(target, first)
    mean, factor = narrowing.carry(first)
    z = torch.randn(target.surveys, draws, target.size, dtype=mean.dtype)
    if draws > target.size:  # the draws then have exactly the approximation's covariance
        z = torch.linalg.qr(z - z.mean(1, keepdim=True)).Q * draws**0.5
    unit = to_unit(mean + z @ factor.mT)
    weight, reports = torch.full(unit.shape[:2], 1 / draws, dtype=unit.dtype), (SamplerReport(0.0),) * target.surveys
    return Draws(narrowing.to_prior(unit)[0], weight, torch.full((target.surveys,), torch.nan), reports)


def _draw(
    target: Target, normal: Gaussian | None, draws: int, effective: int, label: str, costly: bool = False
) -> Draws:
    if normal is not None and target.size > MANY_GLOBALS and effective > ROUGH:
        found = weighted_draws(target, _STARTING_DRAWS, normal, adapt=False)
        efficiency = float(effective_size(found.weight).min()) / _STARTING_DRAWS
        if costly and efficiency > _NEARLY_NORMAL:
            least = effective * _COSTLY_SHARE
            return _by_weights(target, normal, max(draws, int(1.5 * least / efficiency)), effective, least, 1, label)
        return _by_chains(target, normal, found, effective, label, _COSTLY_SHARE if costly else 1)
    tries = _IMPORTANCE_TRIES if target.size <= MANY_GLOBALS else 1
    return _by_weights(target, normal, draws, effective, min(effective, draws / 4), tries, label)


def _by_weights(
    target: Target, normal: Gaussian | None, draws: int, effective: int, least: float, tries: int, label: str
) -> Draws:
    """Importance sampling. Posteriors whose weights fail are tried again with twice the draws, and at last by
    chains."""
    found = weighted_draws(target, draws, normal, label=label)
    reports = tuple(SamplerReport.of_weights(weights) for weights in found.weight.double().numpy())
    found = found._replace(reports=reports)
    poor = torch.tensor([bool(report.faults(least)) for report in reports])
    if normal is None or not poor.any():
        return found
    if target.subset is None:
        poor[:] = True
    rows = poor.nonzero()[:, 0]
    part = target if target.subset is None or poor.all() else target.subset(rows)
    normal, first = (
        Gaussian(normal.mean[rows], normal.factor[rows]),
        Draws(found.unit[rows], found.weight[rows], found.log_mean[rows]),
    )
    if tries > 1:
        again = _by_weights(part, _covering(normal, first), 2 * draws, effective, least, tries - 1, label)
    else:
        again = _by_chains(part, normal, first, effective, label)
    return again if poor.all() else _replaced(found, rows, again)


def _covering(normal: Gaussian, weighted: Draws) -> Gaussian:
    """The mean of a normal and of some weighted draws, with the spread of both. The draws show tails that it missed."""
    x, weight = ndtri(weighted.unit).to(normal.mean), weighted.weight.nan_to_num(0.0)[..., None].to(normal.mean)
    offset = x - normal.mean
    covariance = ((offset * weight).mT @ offset + normal.factor @ normal.factor.mT) / 2
    return Gaussian(normal.mean + weight.mT @ offset / 2, torch.linalg.cholesky(covariance))


def r_hat_limit(effective: int) -> float:
    """The largest R-hat that is accepted. Short chains differ more by chance."""
    return 1 + (MOST_R_HAT - 1) * max(FULL / effective, 1)


def _by_chains(
    target: Target, normal: Gaussian, weighted: Draws, effective: int, label: str, share: float = 1
) -> Draws:
    """Chains that start at distinct weighted draws, and run for a `share` of the effective draws."""
    chosen = (weighted.weight.nan_to_num(0.0) + 1e-30).multinomial(CHAINS)
    start = ndtri(weighted.unit.gather(1, chosen[..., None].expand(-1, -1, target.size)))
    longest = _LONGEST * math.ceil(effective / CHAINS)  # R-hat needs as long whatever the share
    x, reports = run_chains(target, normal, start, int(share * effective), r_hat_limit(effective), longest, label)
    weight = torch.full(x.shape[:2], 1 / x.shape[1], dtype=torch.float64)
    return Draws(to_unit(x), weight, weighted.log_mean, tuple(reports))


def _replaced(whole: Draws, rows: Tensor, part: Draws) -> Draws:
    """`whole`, with other draws for some of its surveys. The shorter set is padded with draws of no weight."""
    count = max(whole.weight.shape[1], part.weight.shape[1])
    unit, new_unit = (pad(d.unit, (0, 0, 0, count - d.unit.shape[1]), value=0.5) for d in (whole, part))
    weight, new_weight = (pad(d.weight, (0, count - d.weight.shape[1])) for d in (whole, part))
    reports = dict(enumerate(whole.reports)) | dict(zip(rows.tolist(), part.reports, strict=True))
    return Draws(
        unit.index_copy(0, rows, new_unit), weight.index_copy(0, rows, new_weight), whole.log_mean, (*reports.values(),)
    )
