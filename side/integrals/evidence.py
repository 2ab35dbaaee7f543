"""One SN's evidence: its ratio r, integrated over the population of its locals λ.

    Z(Θ) = ∫ r(λ) p(λ | Θ) dλ,      ln r = a quadratic in the coordinates u + tilt(R_V)

The coordinates before the dust are integrated by `side.integrals.normal`, and the dust by `side.integrals.dust`.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from side.integrals.dust import Dust
from side.integrals.nodes import NODES
from side.integrals.normal import Factor, Prior, Quadratic
from side.simulator.coordinates import DUST, PIVOT_R_V


class Integrand(NamedTuple):
    """The ratios of some SNe, with their priors. All shapes broadcast.

    Attributes:
        quadratic: The normal part of ln r.
        factors: The normal factor that stands for the prior of each coordinate before the dust.
        priors: The prior of each local. The integral needs only those of A_V and R_V.
        tilt: The two coefficients of `log_tilt`, along the first axis.
        slopes: The change of δM's mean for a unit of each other local. δM's factor and prior are of what is left.
        dust_power: A_V's prior is of A_V over the `dust_factor` with this power.
    """

    quadratic: Quadratic
    factors: Mapping[str, Factor]
    priors: Mapping[str, Prior]
    tilt: Tensor | None = None
    slopes: Mapping[str, Tensor] | None = None
    dust_power: Tensor | None = None

    def stages(self) -> list[Quadratic]:
        """The quadratic, and what is left of it after each coordinate is integrated. The last has only the dust."""
        found = [self.quadratic.sheared("delta_M", self.slopes) if self.slopes else self.quadratic]
        while found[-1].names != DUST:
            found.append(found[-1].integrate_first(self.factors[found[-1].names[0]]))
        return found


def log_tilt(r_v: Tensor, tilt: Tensor | None) -> Tensor | float:
    """The network's correction α t + β t² for t = R_V - 3, which stops growing at R_V = 6."""
    if tilt is None:
        return 0.0
    t = (r_v - PIVOT_R_V).clamp(max=PIVOT_R_V)
    return torch.addcmul(tilt[0], tilt[1], t) * t


def log_evidence(integrand: Integrand) -> Tensor:
    """ln Z."""
    dust, a_v, r_v = (
        Dust.of(integrand.stages()[-1], integrand.dust_power),
        integrand.priors["A_V"],
        integrand.priors["R_V"],
    )
    if not isinstance(r_v, Distribution):
        return dust.constant + dust.log_given(torch.tensor(r_v), a_v) + log_tilt(torch.tensor(r_v), integrand.tilt)
    log_r, log_mass = dust.r_v_nodes(r_v, NODES)
    at_nodes = _exp(log_r)
    terms = log_mass + dust.log_given(at_nodes, a_v) + log_tilt(at_nodes, integrand.tilt)
    top = terms.detach().amax(0)
    return dust.constant + top + _exp((terms - top).clamp(min=-60)).sum(0).log()


def _exp(x: Tensor) -> Tensor:
    """torch's `exp2` is up to three times as fast as its `exp`."""
    return (x * (1 / math.log(2))).exp2()
