"""Integrates a normal likelihood in (A_V, c) against the priors of A_V and R_V.

At a fixed R_V, the colour term c = A_V (1/R_V - 1/3) is proportional to A_V. So against an exponential prior the
integral over A_V is an error function, and a gamma law multiplies that by a tabulated moment. Any other prior of A_V
takes nodes. R_V always takes nodes, within a window that follows both its prior and the likelihood, which stays right
as σ_R goes to zero.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, Exponential, Gamma, Normal

from side.compiled import looped
from side.integrals.gamma import log_moment
from side.integrals.nodes import NODES, bulk, nodes_in, posterior_nodes
from side.integrals.normal import Prior, Quadratic
from side.integrals.usual import r_v_windows
from side.priors.distributions import centre_and_spread, limits
from side.priors.locals import dust_factor
from side.simulator.coordinates import DUST, PIVOT_R_V

R_V_RANGE = (0.1, 50.0)
"""No integral reaches beyond these values of R_V."""
_FAR_TAIL = -10.0
"""Below this, the normal CDF Φ takes its asymptotic form. It would soon underflow in single precision."""


def r_v_bounds(prior: Distribution) -> list[Tensor]:
    """The ends of the range of R_V in which any integral stays."""
    ends = limits(prior) if isinstance(getattr(prior, "base", prior), Normal) else bulk(prior)
    return [torch.as_tensor(end).detach().double().clamp(*R_V_RANGE) for end in ends]


@dataclass(frozen=True)
class Dust:
    """A likelihood in (A_V, c), written as two measurements with unit normal noise: y = (a A_V + b c, d c).

    Attributes:
        constant: ln of the likelihood where both measurements are met exactly.
        power: If A_V's prior is that of A_V over its `dust_factor`, the power in that factor.
    """

    a: Tensor
    b: Tensor
    d: Tensor
    y: tuple[Tensor, Tensor]
    constant: Tensor
    power: Tensor | None = None

    @classmethod
    def of(cls, quadratic: Quadratic, power: Tensor | None = None) -> "Dust":
        """From a quadratic in which every other coordinate has been integrated."""
        names, precision, pull, constant = quadratic
        assert names == DUST
        a = precision[0, 0].clamp(min=1e-9).sqrt()
        b = precision[0, 1] / a
        d = (precision[1, 1] - b.square()).clamp(min=1e-9).sqrt()
        first = pull[0] / a
        second = (pull[1] - b * first) / d
        constant = constant + (first.square() + second.square()) / 2
        return cls(a.float(), b.float(), d.float(), (first.float(), second.float()), constant, power)

    def along(self, r_v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The least-squares fit of A_V, over any `dust_factor`, at a fixed R_V.

        Returns:
            The estimate of A_V divided by its standard error, that error, and the residual that no A_V explains.
        """
        x = r_v.reciprocal() - 1 / PIVOT_R_V
        first, second = torch.addcmul(self.a, self.b, x), self.d * x
        deviation = torch.addcmul(first.square(), second, second).rsqrt()
        sigmas = torch.addcmul(first * self.y[0], second, self.y[1]) * deviation
        residual = torch.addcmul(first * self.y[1], second, self.y[0], value=-1) * deviation
        return sigmas, deviation if self.power is None else deviation / dust_factor(self.power, r_v), residual

    def log_given(self, r_v: Tensor, prior: Prior) -> Tensor:
        """ln of the integral over A_V at these R_V, without `constant`."""
        sigmas, deviation, chi = self.along(r_v)
        if not isinstance(prior, Distribution):
            return -(chi.square() + (prior / deviation - sigmas).square()) / 2
        if isinstance(prior, Gamma):
            shape, scaled = prior.concentration, prior.rate * deviation
            power = (shape - 1) * scaled.log() - shape.lgamma() + log_moment(shape, sigmas - scaled)
            return self.log_given(r_v, Exponential(prior.rate, validate_args=False)) + power
        if not isinstance(prior, Exponential):
            return posterior_nodes(prior, sigmas * deviation, deviation, NODES)[1].logsumexp(0) - chi.square() / 2
        shift = -prior.rate * deviation
        held = shift.maximum(_FAR_TAIL - sigmas)
        cut = sigmas + held
        beyond = held - shift - _FAR_TAIL  # Φ(-t) exp(t² / 2) falls as 1 / (t + 1 / t)
        mass = torch.special.erfc(cut * -math.sqrt(0.5)) * deviation / (beyond + beyond.reciprocal())
        exponent = torch.addcmul(held * (cut + sigmas), chi, chi, value=-1)
        return (
            torch.add(mass.log(), exponent, alpha=0.5)
            + (prior.rate * math.sqrt(math.pi / 2) * -(_FAR_TAIL + 1 / _FAR_TAIL)).log()
        )

    @torch.no_grad()
    def r_v_window(self, prior: Distribution) -> Tensor:
        """The two ends of the range of R_V that holds its posterior."""
        least, most = r_v_bounds(prior)
        if isinstance(base := getattr(prior, "base", prior), Normal):
            centre, spread = base.loc, base.scale
        else:
            centre = centre_and_spread(prior)[0]
            spread = torch.maximum(most - centre, centre - least) / 2
        return looped(r_v_windows, [], [centre, spread, least, most, self.a, self.b, self.d, *self.y], 2)

    def r_v_nodes(self, prior: Distribution, count: int, midpoints: bool = False) -> tuple[Tensor, Tensor]:
        """Nodes in ln R_V across that window, and ln of the prior mass that each node stands for."""
        low, high = self.r_v_window(prior).log()
        base = getattr(prior, "base", prior)
        if not isinstance(base, Normal):
            log_r, log_weight = nodes_in(low, high, count, midpoints)
            return log_r.float(), (log_weight + log_r + prior.log_prob(log_r.exp()).clamp(min=-1e4)).float()
        # Measured from the prior's centre, a narrow population keeps its digits in single precision.
        centre = base.loc.abs().clamp(min=R_V_RANGE[0]).detach()
        origin = centre.double().log()
        away, log_weight = nodes_in((low - origin).float(), (high - origin).float(), count, midpoints)
        sigmas = torch.addcmul(((centre - base.loc) / base.scale).float(), away.expm1(), (centre / base.scale).float())
        norm = origin - (base.scale * getattr(prior, "mass", 1.0) * math.sqrt(2 * math.pi)).log()
        return away + origin.float(), torch.addcmul(log_weight + away + norm.float(), sigmas, sigmas, value=-0.5)
