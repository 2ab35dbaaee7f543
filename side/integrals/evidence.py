"""One SN's evidence: its ratio r, integrated over the population of its locals λ.

    Z(Θ) = ∫ r(λ) p(λ | Θ) dλ,      ln r = a quadratic in the coordinates u + tilt(R_V)

The coordinates before the dust are integrated by `side.integrals.normal`, and the dust by `side.integrals.dust`.
`side.integrals.usual` does both far faster for the usual population.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Exponential, Normal

from side.compiled import ROOT_2PI, looped
from side.integrals.dust import Dust, r_v_bounds
from side.integrals.nodes import NODES
from side.integrals.normal import Factor, Prior, Quadratic
from side.integrals.usual import log_evidences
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
    a_v, r_v = integrand.priors["A_V"], integrand.priors["R_V"]
    if isinstance(a_v, Exponential) and isinstance(r_v, Distribution) and isinstance(getattr(r_v, "base", r_v), Normal):
        return _of_usual_population(integrand, a_v, r_v)
    return by_steps(integrand)


def _of_usual_population(integrand: Integrand, a_v: Exponential, r_v: Distribution) -> Tensor:
    """ln Z from the compiled loop, whose inputs this lays out in the rows that it expects."""
    (names, precision, pull, constant), slopes, zero = integrand.quadratic, integrand.slopes, torch.zeros(())
    factors, normal = [integrand.factors[name] for name in names[: -len(DUST)]], getattr(r_v, "base", r_v)
    assert isinstance(normal, Normal)
    power, tilt = integrand.dust_power, [zero] * 2 if integrand.tilt is None else integrand.tilt
    dust = [a_v.rate, normal.loc, normal.scale, zero if power is None else power, *tilt]
    rows = [factor.mean for factor in factors] + [factor.variance for factor in factors]
    rows += [slopes.get(name, zero) for name in names[: len(factors)]] if slopes else []
    loop = partial(log_evidences, names.index("delta_M") if slopes else -1, len(names))
    lists = [precision.flatten(0, 1), pull, *(row[None] for row in rows)]
    (found,) = looped(loop, lists, [*dust, *r_v_bounds(r_v)])
    norm = (normal.scale * getattr(r_v, "mass", 1.0) * ROOT_2PI).log()
    return found + constant - norm + sum(factor.log_mass for factor in factors)


def by_steps(integrand: Integrand) -> Tensor:
    """ln Z for any priors."""
    a_v, r_v = integrand.priors["A_V"], integrand.priors["R_V"]
    dust = Dust.of(integrand.stages()[-1], integrand.dust_power)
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
