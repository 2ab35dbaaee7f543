"""Spending simulations where the observed SNe lie, without changing what the network learns.

A few very dusty SNe carry most of what a survey says about R_V, and the prior seldom visits them. So a share of each
SN's simulations take their A_V from near its own estimate. Importance weights p / q undo that exactly. They are then
divided by the same ratio at the *simulated data's* estimate of A_V. A factor that depends only on the data leaves
p(Θ | d) unchanged, and this one brings the weights back to about 1.
For the same reason, dusty SNe may also appear in more batches than the others.
"""

from collections.abc import Mapping

import pyro.distributions as dist
import torch
from torch import Tensor

from side.legacy.networks.compression import Compression
from side.priors import Population
from side.priors.distributions import Truncated, limits
from side.simulator.parts import Span

_WIDTH = 4.0
"""Of the proposal, in deviations of the estimate. Much narrower would make the weights noisy."""
_MOST_VISITS = 12
_AT_ONCE = 2**15
"""Light curves whose densities under 16 priors stay in the processor's cache."""


class Focus:
    """Draws `share` of the A_V values near the observed ones."""

    def __init__(self, population: Population, compression: Compression, share: float) -> None:
        self.population, self.compression, self.share = population, compression, share
        self.column = compression.names.index("A_V")
        spread = torch.quasirandom.SobolEngine(len(population.globals), scramble=True, seed=0).draw(16)
        self.priors = population.conditionals(population.from_unit(spread[:, None, None]))["A_V"]
        self.ends = [torch.as_tensor(end).float().clamp(-1e3, 1e3) for end in limits(self.priors)]
        self.centre = centre = compression.centre[:, self.column].clamp(*self.ends)
        self.near = Truncated(dist.Normal(centre, _WIDTH * compression.deviation[:, self.column], False), *self.ends)

    def part(self, span: Span) -> "Focus":
        return Focus(self.population.part(span.supernovae), self.compression.part(span), self.share)

    def visits(self) -> Tensor:
        """Every SN's index, and those of the dusty ones again in proportion to A_V², up to as many in all."""
        dust = self.centre.square() + 1e-6
        repeats = (2 * self.share * len(dust) * dust / dust.sum()).clamp(max=_MOST_VISITS).long()
        return torch.repeat_interleave(1 + repeats)

    def redraw(self, a_v: Tensor) -> Tensor:
        return self.near.sample(a_v.shape[:1]).where(torch.rand_like(a_v) < self.share, a_v)

    def weights(self, values: Mapping[str, Tensor], summary: Tensor) -> dict[str, Tensor]:
        """Each light curve's `weight`, and the plain p / q as its `importance`, of shape (surveys, SNe, 1)."""
        prior = self.population.conditionals({name: values[name][:, None] for name in self.population.globals})["A_V"]
        estimate = summary[..., self.column].clamp(*self.ends)
        parts = estimate.split(max(_AT_ONCE // estimate.shape[1], 1))
        typical = torch.cat([self.priors.log_prob(p).expand(16, -1, -1).clamp(min=-60).exp().mean(0) for p in parts])
        typical = typical.log()
        excess = self._excess(values["A_V"], prior.log_prob(values["A_V"]))[..., None]
        weight = (self._excess(estimate, typical)[..., None] - excess).exp().clamp(max=100)
        return {"weight": weight} | ({"importance": (-excess).exp()} if self.population.offsets else {})

    def _excess(self, a_v: Tensor, log_prior: Tensor) -> Tensor:
        """ln q / p."""
        return (1 - self.share + self.share * (self.near.log_prob(a_v) - log_prior).clamp(-30, 70).exp()).log().float()
