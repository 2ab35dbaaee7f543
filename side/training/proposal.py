"""Where the locals of training simulations are drawn.

Half come from the populations in the box, so that the network stays valid for any SN that they can
draw. The others come from each SN's own region, where its ratio is not negligible: that is the truncation of the
locals. The loss knows each simulation's proposal, so neither choice biases the ratio.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Normal
from torch.special import ndtr, ndtri

from side.priors import Population
from side.priors.distributions import Truncated, centre_and_spread, limits, quantile

OWN_SHARE = 0.5
"""The share of the simulations that come from an SN's own region."""
_CENTRES = {"theta1": (-4.0, 4.0), "delta_M": (-5.0, 5.0), "R_V": (1.0, 8.0), "c_int": (-0.4, 0.4)}
"""The range within which each local's proposal is centred. It keeps the Cauchy tails of a prior physical."""
_SPREADS = {"theta1": (0.5, 3.0), "delta_M": (0.05, 1.0), "A_V": (0.1, 2.0), "R_V": (0.3, 2.0), "c_int": (0.04, 0.2)}
"""The range of each proposal's deviation. Even a fixed local varies, so that a refit can free it."""
_LEAST_R_V = (0.6, 1.2)
"""The range of the lower bound of R_V's proposal, which otherwise follows the prior's."""


@dataclass(frozen=True)
class Proposal:
    """Normals for θ1, δM, R_V and any colour, and an exponential or a normal above zero for A_V. Δt keeps its prior.

    Attributes:
        population: The priors, cut to the box.
        own: The mean and deviation of each SN's own region by local, shape (2, SNe), once that is known.
    """

    population: Population
    own: Mapping[str, Tensor] | None = None

    @property
    def least_r_v(self) -> float:
        population = self.population
        prior = population.conditionals(population.typical()).get("R_V")
        least = population.fixed["R_V"] if prior is None else float(torch.as_tensor(limits(prior)[0]).min())
        return min(max(least, _LEAST_R_V[0]), _LEAST_R_V[1])

    def draw(self, uniform: Tensor, names: Sequence[str]) -> tuple[dict[str, Tensor], Tensor]:
        """Draw the named locals.

        Args:
            uniform: Shape (surveys, SNe, 1 + names + globals). Each light curve has its own globals, so that they
                are spread as evenly as its locals.

        Returns:
            The simulator's parameters without ε, and `Batch.proposal` of shape (surveys, SNe, 2, names). The caller
            fills in the proposal of Δt.
        """
        population, shape = self.population, uniform.shape[:2]
        free = population.from_unit(uniform[..., 1 + len(names) :].float())
        priors = population.conditionals(free, switches=population.draw_switches(free, shape))
        is_own = (uniform[..., 0] < OWN_SHARE) & (self.own is not None)
        values = population.constants(len(uniform)) | {
            k: v.expand(len(uniform)) for k, v in population.typical().items()
        }
        described = torch.zeros(*shape, 2, len(names))
        for i, name in enumerate(names):
            u, prior = uniform[..., 1 + i], priors.get(name)
            own = (self.own or {}).get(name)
            if name == "delta_t":
                values[name] = quantile(priors[name], u)
            elif name == "A_V":
                top = torch.tensor(population.fixed[name]) if prior is None else quantile(prior, torch.tensor(0.9))
                mean = (top / 2.3).clamp(*_SPREADS[name]).expand(shape)  # an exponential's 90 % is 2.3 means
                values[name], pair = -mean * (-u).log1p(), (-1 / mean, 0 * mean)
                if own is not None:
                    centre, spread = own
                    near = centre - spread * ndtri((1 - u) * ndtr(centre / spread))
                    values[name] = near.clamp(min=0).where(is_own, values[name])
                    pair = ((centre / spread**2).where(is_own, pair[0]), (spread**-2).where(is_own, pair[1]))
                described[..., i] = torch.stack(pair, -1)
            else:
                centre, spread = (
                    torch.tensor([population.fixed[name], 0]) if prior is None else centre_and_spread(prior)
                )
                spread = spread.clamp(*_SPREADS[name]).expand(shape)
                centre = centre.clamp(*_CENTRES[name]).expand(shape)
                if own is not None:
                    centre = own[0].where(is_own, centre)
                    spread = spread if name == "R_V" else own[1].minimum(spread).where(is_own, spread)
                normal = Normal(centre.double(), spread.double(), validate_args=False)
                values[name] = (Truncated(normal, self.least_r_v) if name == "R_V" else normal).icdf(u)
                described[..., i] = torch.stack([centre, spread.square()], -1)
            values[name] = values[name].float()
        return values, described
