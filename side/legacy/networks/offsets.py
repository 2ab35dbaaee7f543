"""A network for offsets x that all SNe share: zero points, or the distances of a cosmology.

Their posterior is a thin ridge in a wide prior, and a sum over SNe magnifies any error in its direction. So the
offsets are removed from the data instead of learned, and the ordinary network sees each SN as it would be without
them. By the chain rule,

    ln r(Θ, x) = Σ_s [ln r(x; d_s) + ln r(Θ; d_s | x)].

The second term is the ordinary ratio, normalised over Θ for each SN. The first is the density of the shifted summary:
the regression's normal distribution, corrected by two small networks.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from side.legacy.networks.compression import Observation
from side.legacy.networks.layout import Layout
from side.legacy.networks.network import Network, Parts
from side.legacy.networks.response import Response
from side.legacy.shifts import GREY_UNIT, Offsets
from side.networks.layers import MLP, join

_CANDIDATES = 4
"""Mean brightnesses that each light curve is contrasted with, the true one included."""
_NORMALISING_DRAWS = 128


class _WithGrey(nn.Module):
    """An embedding, and the brightness that was removed. A fainter SN is noisier, which no shift undoes."""

    def __init__(self, embedding: Any) -> None:
        super().__init__()
        self.embedding, self.outputs, self.needs_points = embedding, embedding.outputs + 1, embedding.needs_points

    def whiten(self, data: Observation) -> None:
        if hasattr(self.embedding, "whiten"):
            self.embedding.whiten(data)

    def forward(self, data: Observation) -> Tensor:
        assert data.grey is not None
        return join([self.embedding(data), torch.asinh(data.grey[..., None] / (2 * GREY_UNIT))])


class OffsetNetwork(Network):
    """The parts, `log_ratio` and `correction` are those of the problem without offsets. `layout` is the whole one.

    Attributes:
        density: ln p(ŝ) over the reference prior's.
        scatter: The remainder's bias and log precision, which change for an SN far from its compression's centre.
        tilt: Slopes in the direct offsets and in each SN's mean δM. They and `temper`, a factor of ln r, are
            for `side.legacy.correction` to fit.
    """

    offsets: Offsets
    prior_draws: Tensor
    tilt: Tensor
    temper: Tensor

    def __init__(self, parts: Parts, layout: Layout, offsets: Offsets, with_locals: bool) -> None:
        response = Response(layout, offsets)
        wrapped = replace(parts, embedding=lambda inner: _WithGrey(parts.embedding(inner)))
        super().__init__(wrapped, response.layout, with_locals)
        self.layout, self.response, self.offsets = layout, response, offsets
        self.density = MLP(self.embedding.outputs, 64, 3, 1)
        self.scatter = MLP(self.embedding.outputs, 64, 2, 2 * response.direct) if response.direct else None
        sobol = torch.quasirandom.SobolEngine(len(offsets.others), scramble=True, seed=0)
        self.register_buffer("prior_draws", sobol.draw(_NORMALISING_DRAWS))
        self.register_buffer("tilt", torch.zeros(response.direct + len(layout.survey)))
        self.register_buffer("temper", torch.ones(()))

    @property
    def deep_parts(self) -> list[nn.Module]:
        return [*super().deep_parts, self.density, *([self.scatter] if self.scatter else [])]

    def add_slope(self, slope: Tensor) -> None:
        """Add slope · x to ln r."""
        grey = slope @ self.response.grey_slope / GREY_UNIT**2
        self.tilt += torch.cat([slope[: self.response.direct], grey]) / len(grey)

    def _tilted(self, removed: Observation, x: Tensor) -> Tensor:
        assert removed.grey is not None
        direct, grey = self.tilt.tensor_split([self.response.direct])
        return (x[..., : len(direct)] @ direct)[..., None] + grey[removed.index] * removed.grey

    def _log_density(self, removed: Observation, embedded: Tensor | None = None) -> Tensor:
        learned = self.density(self.embedding(removed) if embedded is None else embedded)[..., 0]
        return learned + self.response.log_density(removed)

    def _log_remainder(self, data: Observation, x: Tensor) -> Tensor:
        if self.scatter is None:
            return x.new_zeros(())
        seen = self.response.remove(data, x.new_zeros(1, x.shape[-1]))
        bias, log_precision = self.scatter(self.embedding(seen)).chunk(2, -1)
        log_precision = log_precision.clamp(-12, 3)
        square = self.response.remainder(data, bias, x).square() * log_precision.exp()
        return (self.response.variance[data.index] * log_precision - square).sum(-1) / 2

    def terms(self, data: Observation, x: Tensor) -> Tensor:
        """Each SN's share of S, that share's normalisation, and ln r(x; d_s). x has shape (..., surveys, offsets)."""
        removed = self.response.remove(data, x)
        embedded, code = self.encode(removed)
        terms = self.summariser.terms(code)
        norm = self.global_ratio(terms, self.prior_draws).logsumexp(-1) - math.log(_NORMALISING_DRAWS)
        own = self._log_density(removed, embedded) + self._log_remainder(data, x) + self._tilted(removed, x)
        return torch.cat([terms, norm, own[..., None]], -1)

    def joint(self, terms: Tensor, unit: Tensor) -> Tensor:
        """ln r(Θ, x), from `terms` at each candidate's x and the unit coordinates of all its globals."""
        others = unit[..., self.offsets.others]
        inner = self.global_ratio(terms[..., :-2], others[..., None, :])[..., 0, 0]
        return self.temper * (self.correction(inner - terms[..., -2], others) + terms[..., -1])

    def whiten(self, data: Observation, batch: Mapping[str, Tensor]) -> None:
        super().whiten(self.response.remove(data, batch["offsets"]), batch)

    def losses(self, data: Observation, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        x, direct = batch["offsets"], self.response.direct
        removed, weight = self.response.remove(data, x), batch.get("weight", x.new_ones(1))[..., 0]
        # The density must prefer ŝ to ŝ ± noise. Taking both signs cancels nearly all of this loss's own noise.
        jitter = self.response.jitter(removed)
        logits = self._log_density(
            replace(removed, summary=removed.summary + torch.stack([0 * jitter, jitter, -jitter]))
        )
        loss = (softplus(logits[1:] - logits[0]).mean(0) - math.log(2)) * batch.get("importance", x.new_ones(1))[..., 0]
        if self.offsets.has_grey:  # that leaves the density's normalisation free at each brightness
            rolled = [torch.cat([x[:, :direct], x[:, direct:].roll(k, 0)], 1) for k in range(1, _CANDIDATES)]
            logits = torch.cat([logits[:1], self._log_density(self.response.remove(data, torch.stack(rolled)))])
            loss = loss - (logits.log_softmax(0)[0] + math.log(_CANDIDATES)) * weight
        losses = super().losses(removed, batch) | {"offsets": loss.mean() * len(self.layout.survey)}
        if direct:
            losses["remainder"] = (-self._log_remainder(data, x) * weight).mean()
        return losses
