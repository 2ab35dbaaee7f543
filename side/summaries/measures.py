"""What the rules of selection measure of the light curves that a survey did keep.

The probability of keeping an observed light curve multiplies its likelihood. If a rule reads only measurements, that
factor depends on nothing but the rule's own parameters. If it reads true fluxes, the factor also depends on the SN's
coordinates u. A true peak magnitude is then taken to be linear in u across the SN's posterior, and so is the logarithm
of any other rule's probability.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from side.simulator.coordinates import COLOUR
from side.simulator.curves import Curves
from side.simulator.derivatives import Group, dust_terms
from side.simulator.sky import Sample, Sky
from side.summaries.cuts import fitted_values
from side.summaries.gauss_newton import back_substitute
from side.summaries.summariser import Summariser
from side.survey.selection.rules import PeakRule, chance
from side.tensors import Tensors

LEAST_CHANCE = 1e-6
"""Added to an observed SN's probability of selection, which might otherwise rule out every value of the globals. If a
rule has free parameters, its closed form adds the same. A limit that keeps nothing would otherwise fit best."""
_STEP = 0.5
"""The step of the finite differences that give the slopes, in deviations of the SN's fit."""
_STEEPEST = 1.0
"""The largest slope, per deviation. A sharp cut beside an SN moves its posterior by about that much at most."""
_CURVES_AT_ONCE = 512


@dataclass(frozen=True)
class RuleMeasures(Tensors):
    """The rules' view of some observed surveys.

    Attributes:
        measures: What each rule measures at the best fit, or NaN where it does not apply. Shape (surveys, SNe, rules).
        spread: The uncertainty of each measure, in the same shape. It is 0 for a rule that reads no true flux.
        by_coordinates: Each measure's gradient in u, shape (surveys, SNe, rules, coordinates). None if all are 0.
        slope: The gradient in u of ln(probability) under the rules that are no `peak_rules`. Shape (surveys, SNe,
            coordinates), or None if it is 0.
        by_offsets: How the true peak that each of an SN's `peak_rules` reads moves with the shared offsets, if its fit
            follows them. Shape (surveys, SNe, peak rules of one sample, offsets), or None if there are none.
    """

    measures: Tensor
    spread: Tensor
    by_coordinates: Tensor | None
    slope: Tensor | None
    by_offsets: Tensor | None = None


def peak_rules(sky: Sky) -> list[int]:
    """The places of the rules that read nothing but a true peak magnitude."""
    return [number for number, rule in enumerate(sky.rules) if isinstance(rule, PeakRule) and rule.reads_only_peak]


def log_kept(sky: Sky, measures: Tensor, free: Mapping[str, Tensor], rules: Iterable[int] | None = None) -> Tensor:
    """ln of the probability that the rules keep each light curve, shape (..., SNe).

    Args:
        measures: As in `RuleMeasures`, shape (..., SNe, rules). They are taken as exact.
        free: The globals, shape (..., 1).
        rules: The places of the rules that count. By default, all do.
    """
    rules = range(len(sky.rules)) if rules is None else list(rules)
    shapes = [free[name].shape for number in rules for name in sky.free[number].values()]
    total = torch.ones(torch.broadcast_shapes(measures.shape[:-1], *shapes))
    for number in rules:
        applies = ~measures[..., number].isnan()
        if len(rows := applies.reshape(-1, applies.shape[-1]).any(0).nonzero()[:, 0]):
            applies, values = applies[..., rows], {key: free[name].float() for key, name in sky.free[number].items()}
            found = chance(sky.rules[number], measures[..., rows, number].where(applies, 0.0), values)
            total = total.index_copy(-1, rows, total[..., rows] * found.where(applies, 1.0))
    return (total + LEAST_CHANCE).log()


@torch.no_grad()
def apply_rules(summariser: Summariser, flux: Tensor, best: Tensor, free: Mapping[str, Tensor] | None) -> RuleMeasures:
    """Apply the rules to FLUXCAL of shape (surveys, points), whose best fits are `best`.

    Args:
        free: The values of the rules' parameters at which the slopes are taken. None takes no slopes.
    """
    sky, coordinates = summariser.sky, summariser.coordinates
    measures = torch.full((*best.shape[:2], len(sky.rules)), torch.nan)
    slope = torch.zeros(*best.shape[:2], len(coordinates), dtype=torch.float64)
    spread, by_coordinates = torch.zeros_like(measures), torch.zeros(*measures.shape, len(coordinates))
    others = [number for number in range(len(sky.rules)) if number not in peak_rules(sky)]
    layers = max((len(sample.rules.keys() - others) for sample in sky.samples), default=0)
    by_offsets = torch.zeros(*best.shape[:2], layers, sky.offsets.size)
    error, effects = summariser.errors(flux), sky.offsets.held.expand(len(flux), -1)

    def measure(sample: Sample, surveys: Tensor, rows: Tensor, parameters: Tensor) -> tuple[Tensor, bool]:
        """The rules' measures if these were the true parameters, and whether any rule read a true flux."""
        values = {"delta_t": torch.tensor([summariser.delta_t or 0.0])} | coordinates.named(
            parameters[..., coordinates.u]
        )
        values["dust"] = dust_terms(values["A_V"], values.pop(COLOUR))
        values["epsilon"] = parameters[..., coordinates.unit_normals]
        fitted = fitted_values(summariser, best[surveys, rows], rows)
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
                fits = _Fits.of(summariser, rows, at, error, surveys)
                steps, root_precision = fits.unit_steps()
                moved = measure(sample, surveys, rows, at + _STEP * torch.stack([steps, -steps]))[0]
                change = ((moved[0] - moved[1]) / (2 * _STEP)).nan_to_num(0, 0, 0)
                spread[surveys, rows] = change.norm(dim=0)
                by_coordinates[surveys, rows] = (root_precision.float() @ change.transpose(0, 1)).mT
                up, down = log_kept(sky, moved, free, others)
                whitened = ((up - down) / (2 * _STEP)).clamp(-_STEEPEST, _STEEPEST)
                slope[surveys, rows] = (root_precision @ whitened.T.double()[..., None])[..., 0]
                for layer, number in enumerate(n for n in sample.rules if n not in others and sky.offsets.size):
                    with torch.enable_grad():
                        peak = measure(sample, surveys, rows, own := at.clone().requires_grad_())[0][:, number]
                        by_parameters = torch.autograd.grad(peak.sum(), own)[0]
                    view = sky.peak_view(sky.bands(sky.rules[number].band, sample)[0], sample, rows)  # type: ignore[attr-defined]
                    by_offsets[surveys, rows, layer] = sky.band_offsets(view) + fits.following(by_parameters)
    # A failed fit has no gradients, and is reported where the summary is made.
    gradients = (part.nan_to_num(0, 0, 0) for part in (by_coordinates, slope, by_offsets))
    return RuleMeasures(measures, spread, *(part if part.any() else None for part in gradients))


class _Fits(NamedTuple):
    """Some light curves' best fits, in the model linearised about them.

    Attributes:
        which: Each curve's SN within the group.
        design: The whitened Jacobian by the parameters, shape (curves, points, parameters).
        by_offsets: The rest of that Jacobian, which is by the SN's own offsets.
        factor: The Cholesky factor of the parameters' precision, as `GaussNewton.factor` gives it.
    """

    group: Group
    which: Tensor
    design: Tensor
    by_offsets: Tensor
    factor: Tensor

    @classmethod
    def of(cls, summariser: Summariser, rows: Tensor, at: Tensor, error: Tensor, surveys: Tensor) -> "_Fits":
        supernovae, which = rows.unique(return_inverse=True)
        group, size = summariser.group(supernovae.numpy()), at.shape[1]
        whole = group.linearise(which, at, shared=True)[1]
        whole *= (group.real[which] / error[surveys[:, None], group.points[which]])[..., None]
        factor = summariser.fitter.factor(pad(whole[..., :size], (0, 1)), torch.zeros_like(at))
        return cls(group, which, whole[..., :size], whole[..., size:], factor)

    def unit_steps(self) -> tuple[Tensor, Tensor]:
        """Steps of one deviation along each axis of the posterior of u, with ε following its conditional mean.

        Returns:
            The steps, shape (coordinates, curves, parameters), and the Cholesky factor of u's precision.
        """
        u, axes = self.group.coordinates.u, torch.eye(self.design.shape[-1], dtype=torch.float64)
        steps = [back_substitute(self.factor, axis.expand(len(self.which), -1)) for axis in axes[u]]
        return torch.stack(steps).float().nan_to_num(0, 0, 0), self.factor[:, u, u]

    def following(self, gradient: Tensor) -> Tensor:
        """The change of a quantity through each best fit, for a unit of each shared offset. Shape (curves, offsets).

        Args:
            gradient: The quantity's gradient by the parameters, shape (curves, parameters).
        """
        gain = torch.cholesky_solve(gradient.double()[..., None], self.factor[:, :-1, :-1]).float()
        return -self.group.in_shared((self.design @ gain).mT @ self.by_offsets, self.which)[:, 0, :-1]
