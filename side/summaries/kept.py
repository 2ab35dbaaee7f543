"""What the rules of selection say of the light curves that a survey did keep.

The probability of keeping an observed light curve multiplies its likelihood. If a rule reads only measurements, that
factor depends on nothing but the rule's own parameters. If it reads true fluxes, the factor also depends on the SN's
coordinates u, and is taken to be log-linear in them across the SN's posterior.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

from side.simulator.coordinates import COLOUR
from side.simulator.curves import Curves
from side.simulator.derivatives import dust_terms
from side.simulator.sky import Sample, Sky
from side.summaries.cuts import stretch_and_colour
from side.summaries.gauss_newton import back_substitute
from side.summaries.summariser import Summariser
from side.survey.selection.rules import PeakRule, Rule, chance, parameters_of
from side.tensors import Tensors

LEAST_CHANCE = 1e-6
"""Added to an observed SN's probability of selection, which might otherwise rule out every value of the globals. If a
rule has free parameters, its closed form adds the same. A limit that keeps nothing would otherwise fit best."""
_STEP = 0.5
"""The step of the finite differences that give the slopes, in deviations of the SN's fit."""
_STEEPEST = 1.0
"""The largest slope, per deviation. A sharp cut beside an SN moves its posterior by about that much at most."""
_FAR = 7.0
"""Deviations beyond which a step has risen or fallen entirely. Further out, its gradient would underflow slowly."""
_CURVES_AT_ONCE = 512


@dataclass(frozen=True)
class Kept(Tensors):
    """The rules' view of some observed surveys.

    Attributes:
        measures: What each rule measures at the best fit, or NaN where it does not apply. Shape (surveys, SNe, rules).
        slope: The gradient in u of ln(probability), shape (surveys, SNe, coordinates). None if no rule depends on u.
        spread: The uncertainty of each measure, in the shape of `measures`. It is 0 for a rule that reads no true flux.
    """

    measures: Tensor
    slope: Tensor | None
    spread: Tensor


def _mean_chance(rule: Rule, measured: Tensor, spread: Tensor | None, free: Mapping[str, Tensor]) -> Tensor:
    """A rule's probability. In a true peak magnitude, it is averaged over what the light curve leaves open.

    At the best fit alone, each kink or zero of an efficiency would be a cliff in the posterior of its `shift`.
    """
    if spread is None or not (isinstance(rule, PeakRule) and rule.reads_only_peak):
        return chance(rule, measured, free)
    place, blur, drop, faint = rule.steps(**parameters_of(rule, free))
    sigmas = (place.float() - measured[..., None]) * (blur.float().square() + spread[..., None].square()).rsqrt()
    passed = ndtr(sigmas.clamp(-_FAR, _FAR))
    return (faint + passed @ drop.float()).clamp(min=0)


def log_kept(
    sky: Sky, measures: Tensor, free: Mapping[str, Tensor], only_free: bool = False, spread: Tensor | None = None
) -> Tensor:
    """ln of the probability that the rules keep each light curve, shape (..., SNe).

    Args:
        measures: As in `Kept`, shape (..., SNe, rules).
        free: The globals, shape (..., 1).
        only_free: Leave out the rules that have no free parameter, whose factor is a constant.
        spread: As in `Kept`. Without it, the measures are taken as exact.
    """
    shapes = [free[name].shape for names in sky.free for name in names.values()]
    total = torch.ones(torch.broadcast_shapes(measures.shape[:-1], *shapes))
    for number, (rule, names) in enumerate(zip(sky.rules, sky.free, strict=True)):
        applies = ~measures[..., number].isnan()
        if (names or not only_free) and len(rows := applies.reshape(-1, applies.shape[-1]).any(0).nonzero()[:, 0]):
            applies, values = applies[..., rows], {key: free[name].float() for key, name in names.items()}
            own_spread = None if spread is None else spread[..., rows, number]
            found = _mean_chance(rule, measures[..., rows, number].where(applies, 0.0), own_spread, values)
            total = total.index_copy(-1, rows, total[..., rows] * found.where(applies, 1.0))
    return (total + LEAST_CHANCE).log()


@torch.no_grad()
def examine(summariser: Summariser, flux: Tensor, best: Tensor, free: Mapping[str, Tensor] | None) -> Kept:
    """Apply the rules to FLUXCAL of shape (surveys, points), whose best fits are `best`.

    Args:
        free: The values of the rules' parameters at which the slopes are taken. None takes no slopes.
    """
    sky, coordinates = summariser.sky, summariser.coordinates
    measures = torch.full((*best.shape[:2], len(sky.rules)), torch.nan)
    slope = torch.zeros(*best.shape[:2], len(coordinates), dtype=torch.float64)
    spread = torch.zeros_like(measures)
    error, effects = summariser.errors(flux), sky.offsets.held.expand(len(flux), -1)

    def measure(sample: Sample, surveys: Tensor, rows: Tensor, parameters: Tensor) -> tuple[Tensor, bool]:
        """The rules' measures if these were the true parameters, and whether any rule read a true flux."""
        values = {"delta_t": torch.tensor([summariser.delta_t or 0.0])} | coordinates.named(
            parameters[..., coordinates.u]
        )
        values["dust"] = dust_terms(values["A_V"], values.pop(COLOUR))
        values["epsilon"] = parameters[..., coordinates.unit_normals]
        fitted = (best[surveys, rows].double() @ stretch_and_colour(summariser)).float()
        curves = Curves(sky, sample, rows, values, effects, surveys, lambda _: fitted, observed=flux)
        found = torch.full((*curves.shape, len(sky.rules)), torch.nan)
        for number, own in curves.measures().items():
            found[..., number] = own
        return found, curves.read_truth

    for sample in (sample for sample in sky.samples if sample.rules):
        pairs = torch.cartesian_prod(sample.rows[sky.counts[sample.rows].argsort()], torch.arange(len(flux)))
        for rows, surveys in (part.T for part in pairs.split(_CURVES_AT_ONCE)):
            at = best[surveys, rows]
            measures[surveys, rows], reads_truth = measure(sample, surveys, rows, at)
            if reads_truth and free is not None:
                steps, root_precision = _unit_steps(summariser, rows, at, error, surveys)
                moved = measure(sample, surveys, rows, at + _STEP * torch.stack([steps, -steps]))[0]
                spread[surveys, rows] = ((moved[0] - moved[1]) / (2 * _STEP)).norm(dim=0).nan_to_num(0, 0, 0)
                up, down = log_kept(sky, moved, free)
                whitened = ((up - down) / (2 * _STEP)).clamp(-_STEEPEST, _STEEPEST)
                slope[surveys, rows] = (root_precision @ whitened.T.double()[..., None])[..., 0]
    slope = slope.where(slope.isfinite(), 0.0)  # a failed fit has none, and is reported where the summary is made
    return Kept(measures, slope if slope.any() else None, spread)


def _unit_steps(
    summariser: Summariser, rows: Tensor, at: Tensor, error: Tensor, surveys: Tensor
) -> tuple[Tensor, Tensor]:
    """Steps of one deviation along each axis of the posterior of u, with ε following its conditional mean.

    Returns:
        The steps, shape (coordinates, curves, parameters), and the Cholesky factor of u's precision.
    """
    supernovae, which = rows.unique(return_inverse=True)
    group, u = summariser.group(supernovae.numpy()), summariser.coordinates.u
    design = group.linearise(which, at)[1]
    design *= (group.real[which] / error[surveys[:, None], group.points[which]])[..., None]
    factor = summariser.fitter.factor(design, torch.zeros_like(at))
    steps = [back_substitute(factor, axis.expand_as(at)) for axis in torch.eye(at.shape[1], dtype=torch.float64)[u]]
    return torch.stack(steps).float().nan_to_num(0, 0, 0), factor[:, u, u]
