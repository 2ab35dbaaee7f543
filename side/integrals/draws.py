"""Joint draws of an SN's locals from r(λ) p(λ | Θ). They undo the integrals of the evidence, from last to first."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Exponential, Gamma
from torch.special import log_ndtr, ndtri

from side.integrals.dust import Dust
from side.integrals.evidence import Integrand, log_tilt
from side.integrals.nodes import nodes_in, posterior_nodes, window
from side.integrals.normal import Prior, as_normal
from side.priors.locals import dust_factor, standardisation
from side.simulator.coordinates import COLOUR, colour_term

_CELLS = 40
"""A posterior that has no closed form is drawn from a histogram of this many cells."""
_EXPONENTIAL_TAIL = -30.0
"""A normal that is cut this many deviations from its mean is an exponential."""


def _from_cells(centres: Tensor, log_mass: Tensor, uniform: Tensor) -> Tensor:
    """Draw from a histogram whose equal cells run along the first axis, by its inverse CDF."""
    centres, log_mass = torch.broadcast_tensors(centres, log_mass)
    mass = (log_mass - log_mass.amax(0)).clamp(min=-60).exp()
    total = mass.cumsum(0)
    level = uniform * total[-1]
    cell = (total < level).sum(0, keepdim=True).clamp(max=len(total) - 1)
    within = ((total.gather(0, cell) - level) / mass.gather(0, cell))[0].clamp(0, 1)
    return centres.gather(0, cell)[0] + (0.5 - within) * (centres[1] - centres[0])


def _a_v(dust: Dust, r_v: Tensor, prior: Prior, uniform: Tensor) -> Tensor:
    """Draw A_V given R_V."""
    if not isinstance(prior, Distribution):
        return torch.full_like(r_v, prior)
    sigmas, deviation, _ = (part.double() for part in dust.along(r_v.float()))
    if isinstance(prior, Gamma):  # in A_V^k, its density has no pole at zero
        power = prior.concentration.double().clamp(max=1)
        centre = deviation * (sigmas - prior.rate * deviation)
        low, high = window(centre, deviation * (1 + prior.concentration / 4).sqrt(), 0.0, torch.inf)
        cells = nodes_in(low**power, high**power, _CELLS, midpoints=True)[0].clamp(min=1e-30)
        log_a = cells.log() / power
        log_mass = (prior.concentration - power) * log_a - ((log_a.exp() - centre) / deviation).square() / 2
        return _from_cells(cells, log_mass, uniform).clamp(min=0) ** (1 / power)
    if not isinstance(prior, Exponential):
        return _from_cells(*posterior_nodes(prior, sigmas * deviation, deviation, _CELLS, midpoints=True), uniform)
    cut = sigmas - prior.rate * deviation
    mass = log_ndtr(cut).exp()  # ndtr itself is zero below -8
    above = torch.where(cut > _EXPONENTIAL_TAIL, cut - ndtri(uniform * mass), uniform.log() / cut)
    return deviation * above.clamp(min=0)


def draw_locals(integrand: Integrand, uniform: Tensor) -> dict[str, Tensor]:
    """One draw of each local by name.

    Args:
        uniform: Random numbers of shape (2 × coordinates, ...), where ... is the shape of the draws.
    """
    (*stages, last), priors, numbers = integrand.stages(), integrand.priors, iter(uniform)
    dust = Dust.of(last._replace(pull=last.pull.expand(-1, *uniform.shape[1:])), integrand.dust_power)
    if isinstance(priors["R_V"], Distribution):
        log_r, log_mass = dust.r_v_nodes(priors["R_V"], _CELLS, midpoints=True)
        log_ratio = dust.log_given(log_r.exp(), priors["A_V"]) + log_tilt(log_r.exp(), integrand.tilt)
        r_v = _from_cells(log_r, log_mass + log_ratio, next(numbers)).double().exp()
    else:
        r_v = torch.full_like(next(numbers), priors["R_V"])
    a_v = _a_v(dust, r_v, priors["A_V"], next(numbers)) * dust_factor(dust.power, r_v)
    found = {"A_V": a_v, COLOUR: colour_term(a_v, r_v)}

    for (name, *later), precision, pull, _ in reversed(stages):
        mean, variance, _ = integrand.factors[name]
        spread = variance / (1 + precision[0, 0] * variance)
        slope = pull[0] - precision[0, 0] * mean - (precision[0, 1:] * torch.stack([found[k] for k in later])).sum(0)
        found[name] = mean + spread * slope + spread.sqrt() * ndtri(next(numbers))

    # A Gibbs step puts each true prior, with its bounds, in the place of its stand-in.
    names, precision, pull, _ = stages[0]
    for i, name in enumerate(names[: len(stages)]):
        if isinstance(prior := priors[name], Distribution) and as_normal(prior) is None:
            slope = pull[i] - (precision[i] * torch.stack([found[k] for k in names])).sum(0)
            mean, deviation = found[name] + slope / precision[i, i], precision[i, i].rsqrt()
            found[name] = _from_cells(*posterior_nodes(prior, mean, deviation, _CELLS, midpoints=True), next(numbers))
    del found[COLOUR]
    found["delta_M"] = found["delta_M"] + standardisation(integrand.slopes or {}, found)
    return found | {"R_V": r_v}
