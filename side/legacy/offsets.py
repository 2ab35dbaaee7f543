"""Posteriors from an `OffsetNetwork`.

Its sum over SNe depends on the offsets, and running every SN through the network for every draw would be slow. The
sum is smooth, so a survey's code is its quadratic expansion, moved until it is centred on that survey's posterior.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from side.legacy.estimator import ROWS, Estimator
from side.legacy.networks.compression import Observation
from side.legacy.networks.layout import Context
from side.legacy.networks.network import Network
from side.legacy.networks.offsets import OffsetNetwork
from side.legacy.simulations import describe_priors
from side.seeds import seeded

_MOVES, _SETTLED = 8, 2.5
"""The most times that an expansion is moved, and a move, in its deviations, small enough to be the last."""
_BEYOND = 4.0
"""The expansion is trusted to this many deviations past its typical radius. From there a normal tail takes over."""


def estimator_of(network: Network) -> Estimator:
    return OffsetEstimator(network) if isinstance(network, OffsetNetwork) else Estimator(network)


def _monomials(x: Tensor) -> Tensor:
    rows, columns = torch.triu_indices(x.shape[-1], x.shape[-1])
    return torch.cat([torch.ones_like(x[..., :1]), x, x[..., rows] * x[..., columns]], -1)


@dataclass(frozen=True)
class OffsetEstimator(Estimator):
    """A code holds, for each survey, the expansion's centre, the map that whitens δ, and the coefficients."""

    network: OffsetNetwork

    @cached_property
    def _stencil(self) -> tuple[Tensor, Tensor]:
        """The points of finite differences, and the map from values there to a quadratic's coefficients."""
        eye = torch.eye(self.network.offsets.draws.shape[1])
        rows, columns = torch.triu_indices(len(eye), len(eye), 1)
        points = torch.cat([0 * eye[:1], 1.5 * eye, -1.5 * eye, eye[rows] - eye[columns]])
        return points, _monomials(points).inverse()

    def summed(self, data: Observation, offsets: Tensor) -> Tensor:
        """The network's terms summed over the SNe, for offsets of shape (surveys, n, offsets)."""
        parts = offsets.transpose(0, 1).split(max(ROWS // 8 // data.summary.shape[:2].numel(), 1))
        return torch.cat([self.network.terms(data, part).sum(-2) for part in parts]).transpose(0, 1)

    def _expand(self, data: Observation, centre: Tensor, covariance: Tensor) -> Tensor:
        (points, solve), factor = self._stencil, torch.linalg.cholesky(covariance)
        sums = self.summed(data, centre[:, None] + points @ factor.mT)
        coefficients = solve @ (sums - sums[:, :1])
        coefficients[:, 0] += sums[:, 0]
        return torch.cat([centre, factor.inverse().mT.flatten(1), coefficients.flatten(1)], 1)

    def _whitened(self, code: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Offsets of shape (surveys, n, offsets) in the expansion's coordinates, and its coefficients."""
        size = offsets.shape[-1]
        centre, whiten, coefficients = code.tensor_split([size, size + size**2], 1)
        x = (offsets - centre[:, None]) @ whiten.unflatten(1, (size, size))
        return x, coefficients.unflatten(1, (len(self._stencil[1]), -1))

    @torch.no_grad()
    def code(self, data: Observation) -> Tensor:
        offsets, (precision, pull) = self.network.offsets, self.network.response.least_squares(data)
        least = (precision + torch.eye(len(precision))).inverse() / 4  # no need for finer steps than the data resolve
        known = (offsets.draws.T.cov() + least).inverse()
        covariance = (precision + known).inverse()
        centre = (pull + offsets.draws.mean(0) @ known) @ covariance
        code, rows = self._expand(data, centre, covariance.expand(len(pull), -1, -1)), torch.arange(len(pull))
        with seeded("expansion"):
            for _ in range(_MOVES):
                unit, weight, *_ = self.draws_of(code[rows], 512)
                x = offsets(unit)
                centre = weight[:, None] @ x
                moved = self._whitened(code[rows], centre)[0].norm(dim=-1)[:, 0]
                covariance = ((x - centre) * weight[..., None]).mT @ (x - centre) + least
                code[rows] = self._expand(Observation(data.summary[rows], data.index), centre[:, 0], covariance)
                if not len(rows := rows[moved > _SETTLED]):
                    break
        return code

    def log_ratio(self, code: Tensor, unit: Tensor) -> Tensor:
        x, coefficients = self._whitened(code, self.network.offsets(unit))
        radius, limit = x.norm(dim=-1, keepdim=True), math.sqrt(x.shape[-1]) + _BEYOND
        terms = _monomials(x * (limit / radius).clamp(max=1)) @ coefficients
        return self.network.joint(terms, unit) - (radius[..., 0].square() - limit**2).clamp(min=0) / 2

    def whole_ratio(self, data: Observation) -> Callable[[Tensor], Tensor]:
        def log_ratio(unit: Tensor) -> Tensor:
            distinct, which = self.network.offsets(unit).unique_consecutive(dim=1, return_inverse=True)
            return self.network.joint(self.summed(data, distinct)[:, which], unit)

        return log_ratio

    @torch.no_grad()
    def given_truth(self, data: Observation, unit: Tensor) -> tuple[Tensor, Tensor]:
        offsets = self.network.offsets
        return super().code(self.network.response.remove(data, offsets(unit))), unit[:, offsets.others]

    def shares(self, data: Observation, unit: Tensor) -> Iterator[Tensor]:
        network, x = self.network, self.network.offsets(unit)
        untouched = network.correction(torch.zeros(len(unit)), unit[:, network.offsets.others])
        for s in range(self.population.size):
            terms = network.terms(Observation(data.summary[:, [s]], torch.tensor([s])), x)
            yield (network.joint(terms[:, 0], unit) - untouched)[None]

    @torch.no_grad()
    def local_draws(self, data: Observation, unit: Tensor, index: Tensor | None = None) -> Tensor:
        network, offsets, parts = self.network, self.network.offsets, []
        assert network.local_ratio is not None
        x = offsets(unit)
        for rows in self.in_parts(index, len(unit)):
            own = network.response.remove(Observation(data.summary[:, rows], rows), x)
            prior = describe_priors(offsets.rest, unit[:, offsets.others], rows)
            context = Context(own.summary, *network.encode(own), None, rows, prior)
            parts.append(network.local_ratio.sample(context, None) + offsets.in_locals(x, rows))
        return torch.cat(parts, 1)
