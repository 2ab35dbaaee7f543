"""A survey's likelihood as a differentiable function of the BayeSN model itself.

Each light curve is linearised about its best fit, in the SED's knots and in its other parameters. One Gram matrix for
each SN then holds all that the photometry says. W1 and the covariance of ε only choose the directions among the knots
that θ1 and ε span, so any values of them give each SN's plain normal by one small Cholesky factorisation.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal

from side.inference.integrated import Integrated
from side.inference.selection.table import Priors
from side.inference.selection.term import Selection
from side.inference.tiles import Tile
from side.integrals.normal import as_normal
from side.simulator.derivatives import Group
from side.summaries.summary import NormalLikelihood

_LEAST_PRECISION = 1e-6
_LEAST_VARIANCE = 1e-6


class Shape(NamedTuple):
    """The parts of a model that describe how SNe differ, in mag.

    Attributes:
        w1: Shape (knots,).
        by_epsilon: The change of the knots for each of ε's unit normals, shape (knots, epsilon_size).
    """

    w1: Tensor
    by_epsilon: Tensor


@dataclass(frozen=True)
class ModelLikelihood:
    """The likelihood of an estimator's own survey. The estimator must have the `sed` effect, and no network."""

    estimator: Integrated

    @cached_property
    def _flux(self) -> Tensor:
        return torch.tensor(self.estimator.summariser.simulator.survey.points("flux"), dtype=torch.float32)[None]

    @cached_property
    def shape(self) -> Shape:
        """That of the model about which the light curves are linearised."""
        model = self.estimator.summariser.simulator.flux
        return Shape(model.w1.double(), model.by_epsilon.T.double())

    @cached_property
    def _to_offsets(self) -> Tensor:
        """The shared offsets that make a change of the knots, shape (offsets, knots)."""
        return torch.linalg.pinv(self.estimator.summariser.offsets.knot_patterns).double()

    @cached_property
    def _gram(self) -> tuple[Tensor, Tensor]:
        """Each SN's Gram matrix over its nuisances, u, the offsets and the data, and ln of its noise's
        normalisation."""
        summariser = self.estimator.summariser
        coordinates, best, error = (
            summariser.coordinates,
            summariser.remembered(self._flux).best[0],
            summariser.errors(self._flux)[0],
        )
        size = coordinates.shared.stop + 1 - coordinates.epsilon_size
        gram = torch.empty(len(best), size, size, dtype=torch.float64)

        def work(group: Group, _: slice, which: Tensor) -> None:
            at = best[group.supernovae]
            flux, design = group.linearise(which, at, shared=True)
            design = group.in_shared(design.double(), which)
            fitted = (design[..., : coordinates.parameter_count] @ at.double()[..., None])[..., 0]
            design[..., -1] = self._flux[0, group.points] - flux + fitted
            design = design[..., coordinates.epsilon_size :] * (group.real / error[group.points])[..., None]
            gram[group.supernovae] = design.mT @ design

        summariser.each_batch(1, work)
        log_norm = -(error.double() * math.sqrt(2 * math.pi)).log()
        return gram, torch.zeros(len(best), dtype=torch.float64).index_add_(
            0, summariser.simulator.flux.owner, log_norm
        )

    def _normals(self, shape: Shape, offsets: Tensor) -> tuple[NormalLikelihood, Tensor]:
        """Each SN's plain normal at these offsets, and ln of its peak value."""
        coordinates, (gram, log_norm) = self.estimator.summariser.coordinates, self._gram
        first, size = coordinates.epsilon_size, coordinates.parameter_count
        by_offsets = torch.zeros(coordinates.shared_size, size, dtype=torch.float64)
        by_offsets[:, coordinates.epsilon] = self._to_offsets @ shape.by_epsilon
        by_offsets[:, coordinates.column("theta1")] = self._to_offsets @ shape.w1
        own = torch.eye(size, dtype=torch.float64)[first:]
        own[:, coordinates.column("theta1")] = 0  # θ1 acts through the knots, and not through its old column
        columns = torch.cat([own, by_offsets, by_offsets.new_zeros(1, size)])
        data = torch.cat([offsets.new_zeros(size - first), -offsets, offsets.new_ones(1)])

        prior = torch.full((size,), _LEAST_PRECISION, dtype=torch.float64)
        prior[coordinates.unit_normals] = 1
        crossed = gram @ columns
        lower = torch.linalg.cholesky(columns.T @ crossed + prior.diag())
        target = torch.linalg.solve_triangular(lower, (data @ crossed)[..., None], upper=False)[..., 0]
        log_volume = lower.diagonal(dim1=1, dim2=2)[:, coordinates.unit_normals].log().sum(-1)
        peak = log_norm - log_volume - (gram @ data @ data - target.square().sum(-1)) / 2
        u = coordinates.u
        return NormalLikelihood(lower[None, :, u, u].mT, target[None, :, u]), peak

    def __call__(self, unit: Tensor, shape: Shape) -> Tensor:
        """ln of each SN's likelihood, shape (SNe,), at the globals' unit coordinates of shape (globals,)."""
        estimator = self.estimator
        usual = estimator.normal_ia(estimator.observe(self._flux))
        tile = usual.tile(unit[None, None])
        normal, peak = self._normals(shape, tile.shared[0, 0])
        reshaped = replace(usual, ratios=replace(usual.ratios, normal=normal))
        if (selection := estimator.selection) is not None:
            by_knot = selection.by_offsets.double() @ self._to_offsets
            old, new = (Shape(*(by_knot @ part for part in each)) for each in (self.shape, shape))
            reshaped = replace(reshaped, selection=_Reshaped(selection, old, new))
        return reshaped.log_terms(tile)[0, 0] + peak


@dataclass(frozen=True)
class _Reshaped:
    """A selection under another W1 and ε. The change that they make to the selected magnitude is given to δM.

    Attributes:
        old: How θ1 and ε move each SN's selected magnitude in the selection's own model, shapes (SNe,) and (SNe, ε).
        new: The same in the other model.
    """

    selection: Selection
    old: Shape
    new: Shape

    def log_chance(self, tile: Tile, priors: Priors) -> Tensor:
        grey, stretch = as_normal(priors["delta_M"]), as_normal(priors["theta1"])
        assert grey is not None and stretch is not None
        old, new = (
            each.w1.square() * stretch.variance + each.by_epsilon.square().sum(-1) for each in (self.old, self.new)
        )
        mean = grey.mean + (self.new.w1 - self.old.w1) * stretch.mean
        deviation = (grey.variance + new - old).clamp(min=_LEAST_VARIANCE).sqrt()
        return self.selection.log_chance(tile, {**priors, "delta_M": Normal(mean, deviation, validate_args=False)})
