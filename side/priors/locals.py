"""The distribution of one SN's locals, from the parameters of its population.

    θ1 ~ N(theta1_mean, theta1_width²)      c ~ N(colour_mean, colour_width²)      A_V ~ Exponential(mean τ)
    δM ~ N(offset + (β - β₀) c - (α - α₀) θ1, σ0² + σ_μ²)                          R_V ~ N(μ_R, σ_R²)

The simulator's fluxes already hold the reference slopes β₀ and α₀, so δM has only the difference. Every function here
takes `given`, the result of `Population.given`.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from side.priors.distributions import SplitNormal, Truncated
from side.priors.parameters import INTRINSIC_COLOUR, PIVOT_R_V, REFERENCE_ALPHA, REFERENCE_BETA

KEYS = {
    "delta_M": ("offset", "distance", "sigma_0", "sigma_mu", "sigma_lens", "grey_variance", "colour_beta", "alpha"),
    "theta1": ("theta1_mean", "theta1_width", "theta1_skew"),
    "A_V": ("tau", "tau_factor", "dust_shape", "dust_power"),
    "R_V": ("mu_R", "sigma_R"),
    INTRINSIC_COLOUR: ("colour_mean", "colour_width"),
}
"""The parameters of each local's population. They are all that `Effect.population` can change."""
NEUTRAL = {"theta1_mean": 0.0, "theta1_width": 1.0, "tau_factor": 1.0, "sigma_lens": 0.0, "grey_variance": 0.0}
"""The values of the parameters that are absent until some effect gives them."""
Switches = Mapping[str, Tensor]
"""1 or 0 for each of the effects' `switches`, in shapes that broadcast to (..., SNe)."""
_SURE = 1e-7
"""No switch's probability is taken to be closer than this to 0 or 1."""
_FURTHEST = 4.0
"""R_V's mean is held within so many deviations below its bound. Further out, rounding would lose the mass above it."""


def grey_scatter(given: Mapping[str, Tensor]) -> Tensor:
    """The standard deviation of each SN's δM, mag."""
    scatter = torch.hypot(given["sigma_0"], given["sigma_mu"])
    scatter = torch.hypot(scatter, given["sigma_lens"]) if "sigma_lens" in given else scatter
    return (scatter.square() + given["grey_variance"]).clamp(min=1e-8).sqrt() if "grey_variance" in given else scatter


def hierarchical(name: str, given: Mapping[str, Tensor], bounds: tuple[float, float] | None) -> Distribution:
    """One local's distribution. That of δM leaves out its `slopes`, and that of A_V its `dust_factor`."""
    base: Distribution
    if name == "delta_M":
        base = dist.Normal(given["offset"], grey_scatter(given), validate_args=False)
    elif name == "theta1":
        mean, width = (given.get(key, NEUTRAL[key]) for key in ("theta1_mean", "theta1_width"))
        skew = given.get("theta1_skew")
        base = dist.Normal(mean, width, validate_args=False) if skew is None else SplitNormal(mean, width, skew)
    elif name == INTRINSIC_COLOUR:
        base = dist.Normal(given["colour_mean"], given["colour_width"], validate_args=False)
    elif name == "A_V":
        rate = 1 / (given["tau"] * given["tau_factor"] if "tau_factor" in given else given["tau"])
        if "dust_shape" in given:
            base = dist.Gamma(given["dust_shape"], given["dust_shape"] * rate, validate_args=False)
        else:
            base = dist.Exponential(rate, validate_args=False)
    else:
        least = (-math.inf if bounds is None else bounds[0]) - _FURTHEST * given["sigma_R"]
        base = dist.Normal(given["mu_R"].maximum(least), given["sigma_R"], validate_args=False)
    return base if bounds is None else Truncated(base, *(e if math.isinf(e) else torch.tensor(e) for e in bounds))


def slopes(given: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The change of δM's mean for a unit of each other local, mag."""
    found = {INTRINSIC_COLOUR: given["colour_beta"] - REFERENCE_BETA} if "colour_beta" in given else {}
    return found | ({"theta1": REFERENCE_ALPHA - given["alpha"]} if "alpha" in given else {})


def standardisation(by_local: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> Tensor | float:
    """The part of δM that some `slopes` give SNe with these locals, mag."""
    return sum(slope * values[name] for name, slope in by_local.items())


def dust_factor(power: Tensor | None, r_v: Tensor) -> Tensor | float:
    """What multiplies a draw of A_V at some R_V. With a `dust_power` of 1, E(B-V) is independent of R_V."""
    return 1.0 if power is None else (r_v / PIVOT_R_V) ** power


def components(chances: Mapping[str, Tensor]) -> list[tuple[Tensor, Switches]]:
    """Every combination of some independent switches, with ln of its probability."""
    found: list[tuple[Tensor, Switches]] = []
    for states in product((0.0, 1.0), repeat=len(chances)):
        shares = (chance if on else 1 - chance for on, chance in zip(states, chances.values(), strict=True))
        log_share = sum((share.clamp(min=_SURE).log() for share in shares), torch.zeros(()))
        found.append((log_share, dict(zip(chances, torch.tensor(states), strict=True))))
    return found


def blended(cases: Sequence[tuple[Tensor, Mapping[str, Tensor]]]) -> dict[str, Tensor]:
    """The parameters of one population whose normal locals have a mixture's means and variances.

    Args:
        cases: ln of each component's share, and its own `given`.
    """
    first, shares = cases[0][1], [log_share.exp() for log_share, _ in cases]

    def mean(parts: Sequence[Tensor]) -> Tensor:
        return sum((share * part for share, part in zip(shares, parts, strict=True)), torch.zeros(()))

    found = {key: mean([own[key] for _, own in cases]) for keys in KEYS.values() for key in keys if key in first}
    between = {key: mean([(own[key] - value).square() for _, own in cases]) for key, value in found.items()}
    for local in ("theta1", INTRINSIC_COLOUR):
        centre, width = KEYS[local][:2]
        if centre in found:
            within = found[width].square() + between[width] if width in found else NEUTRAL[width]
            found[width] = (within + between[centre]).sqrt()
    return found | {"grey_variance": found.get("grey_variance", 0.0) + between["offset"]}
