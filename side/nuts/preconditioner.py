"""A change of variables under which the exact posterior is close to a unit normal, so that NUTS needs few steps.

Each SN's Gauss-Newton fit gives a normal approximation in (E = A_V / R_V, A_V, the other locals, ε). The
variables are taken one after another, each as its conditional mean plus its conditional deviation times a new
coordinate. R_V takes A_V's place, and its conditional includes the current μ_R and σ_R: it is non-centred when the
population constrains it and centred when the data do. A softplus keeps each variable inside its prior's support.
The approximation affects only the speed, since the Jacobian is exact.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid, softplus
from torch.special import ndtr

from side.nuts.fitting import Fit, Fitter
from side.priors import Population
from side.priors.distributions import Bound, centre_and_spread, limits
from side.simulator import SurveySimulator

_COLOUR_WIDTH = 0.15
"""A weak prior on E - A_V / R_V, for SNe whose bands do not measure it."""


def _confine(value: Tensor, scale: Tensor, low: Bound, high: Bound) -> tuple[Tensor, Tensor]:
    """Bend `value` into (low, high), changing it only within about `scale` of an end. With ln of the slope."""
    bounded_below, bounded_above = (isinstance(end, Tensor) or math.isfinite(end) for end in (low, high))
    if not bounded_above:
        if not bounded_below:
            return value, torch.zeros_like(value)
        return low + scale * softplus((value - low) / scale), logsigmoid((value - low) / scale)
    if not bounded_below:
        return high - scale * softplus((high - value) / scale), logsigmoid((high - value) / scale)
    above, beyond = (value - low) / scale, (value - high) / scale
    slope = logsigmoid(above) + logsigmoid(-beyond) + torch.log(-torch.expm1(beyond - above))
    return (low + scale * (softplus(above) - softplus(beyond))).clamp(low, high), slope  # type: ignore[arg-type]


def _positive(population: Population) -> bool:
    """Whether A_V may be any positive number, as the change to E needs."""
    prior = population.conditionals(population.typical())["A_V"]
    return tuple(map(float, limits(prior))) == (0, math.inf)


class Preconditioner:
    """Maps one flat vector to every free parameter."""

    def __init__(self, simulator: SurveySimulator, population: Population) -> None:
        self.population, names = population, population.local_names
        self.coupled = {"A_V", "R_V"} <= set(names) and _positive(population)
        self.order = ["R_V", "A_V", *(n for n in names if n not in ("R_V", "A_V"))] if self.coupled else names
        priors = {n: centre_and_spread(p) for n, p in population.conditionals(population.typical()).items()}
        tight = {
            name: pair for name, pair in priors.items() if name in population.whole or name in ("delta_M", "c_int")
        }
        fitter = Fitter(simulator, population, tight)
        fit = fitter.fit()
        best, jacobian, mean, precision = (
            fit.best.clone(),
            fit.jacobian.clone(),
            fitter.mean.clone(),
            torch.diag_embed(fitter.width**-2),
        )
        if self.coupled:  # from (A_V, R_V) to (A_V, E), which stays regular as A_V → 0
            a, e = names.index("A_V"), names.index("R_V")
            dusty, owner = best.clone(), simulator.flux.owner
            dusty[:, a] = best[:, a].clamp(min=0.1)
            gain = fit.flux / fitter.flux(dusty[None])[0] / fit.error
            by_r_v = fitter.jacobian(dusty, lambda flux: flux)[:, e] * gain.nan_to_num(0)
            jacobian[:, e] = -by_r_v * (best[:, e].square() / dusty[:, a])[owner]
            jacobian[:, a] -= jacobian[:, e] / best[:, e][owner]
            colour = torch.zeros_like(best)
            colour[:, a], colour[:, e] = -1 / best[:, e], 1.0
            precision[:, e, e] = 0
            precision += colour[:, :, None] * colour[:, None] / _COLOUR_WIDTH**2
            mean[:, e], best[:, e] = mean[:, a] / best[:, e], best[:, a] / best[:, e]
        pull = (precision @ (mean - best)[..., None])[..., 0]
        for s, rows in enumerate(simulator.survey.slices):
            precision[s] += jacobian[rows].T @ jacobian[rows]
            pull[s] += fit.residual[rows] @ jacobian[rows]
        order = [names.index(name) for name in self.order] + list(range(len(names), best.shape[1]))
        covariance = torch.linalg.inv(precision)
        self.mean = (best + (covariance @ pull[..., None])[..., 0])[:, order]
        self.factor = torch.linalg.cholesky(covariance[:, order][:, :, order])
        self._couple(fitter, fit, jacobian, covariance, (covariance @ pull[..., None])[..., 0], order)
        self.size = len(population.globals) + self.mean.numel()

    def _couple(
        self, fitter: Fitter, fit: Fit, jacobian: Tensor, covariance: Tensor, step: Tensor, order: list[int]
    ) -> None:
        """Let the SNe's means follow the globals that act on fluxes, and whiten those by their marginal posterior."""
        population, survey = self.population, fitter.simulator.survey
        count, self.held = len(population.globals), fitter.held
        self.global_mean = torch.zeros(count, dtype=torch.float64)
        self.global_factor = torch.eye(count, dtype=torch.float64) / math.sqrt(population.size)
        if not population.direct:
            return
        spreads = torch.stack([centre_and_spread(population.globals[name])[1] for name in population.direct]).double()
        values = fitter.values(fit.best.expand(len(spreads), -1, -1))
        values |= {
            name: values[name] + 0.1 * nudge for name, nudge in zip(population.direct, spreads.diag(), strict=True)
        }
        by_probit = ((fitter.simulator.noiseless(values) - fit.flux) / fit.error / 0.1).T
        shared = torch.stack([jacobian[rows].T @ by_probit[rows] for rows in survey.slices])
        self.response = -(covariance @ shared)[:, order] / spreads
        precision = torch.eye(len(spreads)) + by_probit.T @ by_probit - (shared.mT @ covariance @ shared).sum(0)
        at = torch.tensor([list(population.globals).index(name) for name in population.direct])
        self.global_mean[at] = torch.linalg.solve(
            precision, fit.residual @ by_probit - (step[:, None] @ shared).sum(0)[0]
        )
        self.global_factor[at[:, None], at] = torch.linalg.cholesky(torch.linalg.inv(precision))

    def _globals(self, point: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The globals, through the probits of their priors, and ln of those probits' prior density."""
        probit = self.global_mean + self.global_factor @ point
        values = self.population.stacked(ndtr(probit)).unbind()
        return dict(zip(self.population.globals, values, strict=True)), -probit.square().sum() / 2

    def __call__(self, point: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The parameters, and ln of the map's Jacobian times the globals' prior, up to a constant."""
        count = len(self.population.globals)
        values, log_jacobian = self._globals(point[:count])
        priors, normals = self.population.conditionals(values), point[count:].view_as(self.mean)
        mean, slopes = self.mean, []
        if self.held:
            mean = mean + self.response @ torch.stack([values[name] - at for name, at in self.held.items()])
        for i, name in enumerate(self.order):
            centre, deviation = mean[:, i], self.factor[:, i, i]
            if self.coupled and i == 0:
                colour, slope = _confine(centre + deviation * normals[:, 0], deviation / 2, 0.0, math.inf)
                found = colour
            elif self.coupled and i == 1:
                values["R_V"], slope = self._r_v(priors["R_V"], colour, centre, deviation, normals[:, 1])
                found = values["A_V"] = colour * values["R_V"]
            else:
                found, slope = _confine(centre + deviation * normals[:, i], deviation / 2, *limits(priors[name]))
                values[name] = found
            slopes.append(slope)
            mean = torch.addcmul(mean, self.factor[:, :, i], ((found - centre) / deviation)[:, None])
        rest = slice(len(self.order), None)
        values["epsilon"] = mean[:, rest] + (self.factor[:, rest, rest] @ normals[:, rest, None])[..., 0]
        return values, log_jacobian + torch.stack(slopes).sum()

    @staticmethod
    def _r_v(
        prior: Distribution, colour: Tensor, a_v: Tensor, deviation: Tensor, normal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """R_V given E: its prior times the measurement E R_V = a_v ± deviation."""
        base = getattr(prior, "base", prior)
        centre, spread = (
            (base.loc, base.scale) if isinstance(base, torch.distributions.Normal) else centre_and_spread(prior)
        )
        width = (spread**-2 + (colour / deviation).square()) ** -0.5
        middle = width.square() * (centre / spread**2 + colour * a_v / deviation.square())
        r_v, slope = _confine(middle + width * normal, width / 2, *limits(prior))
        return r_v, slope + (width * r_v).log()
