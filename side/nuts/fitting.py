"""Each SN's best fit, by Gauss-Newton, in the parameters that NUTS samples: the free locals in order, then ε."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from side.priors import Population
from side.simulator import SurveySimulator
from side.summaries.best_fit import Fit

_BROAD = {
    "theta1": (0.0, 2.0),
    "delta_M": (0.0, 0.3),
    "A_V": (0.4, 1.5),
    "R_V": (3.0, 1.2),
    "delta_t": (0.0, 5.0),
    "c_int": (0.0, 0.1),
}
"""Normal priors that are wider than any population. A_V may go negative, since clipping it stalls the search."""
_LIMITS = {
    "theta1": (-8.0, 8.0),
    "delta_M": (-10.0, 10.0),
    "A_V": (-2.0, 12.0),
    "R_V": (1.0, 8.0),
    "delta_t": (-9.0, 9.0),
    "c_int": (-1.0, 1.0),
}
_STEP = 0.02


class Fitter:
    """Fits all of a survey's SNe at once.

    Args:
        priors: Normal priors by name, as (mean, deviation), in place of the broad ones.
        held: Values of the globals that act directly on fluxes. By default they are at their priors' medians.
    """

    def __init__(
        self,
        simulator: SurveySimulator,
        population: Population,
        priors: Mapping[str, tuple[Tensor, Tensor]] | None = None,
        held: Mapping[str, float] | None = None,
    ) -> None:
        self.simulator, self.population, self.names = simulator, population, population.local_names
        self.held = {name: float((held or population.typical())[name]) for name in population.direct}
        self._noise = {name: float(population.typical()[name]) for name in population.noise_globals}
        shape = (population.size, len(self.names) + population.epsilon_size)
        self.mean, self.width = torch.zeros(shape, dtype=torch.float64), torch.ones(shape, dtype=torch.float64)
        self.low, self.high = torch.full(shape[1:], -100.0).double(), torch.full(shape[1:], 100.0).double()
        for i, name in enumerate(self.names):
            mean, width = _BROAD[name]
            broad = (mean, width + population.sigma_mu if name == "delta_M" else width)
            self.mean[:, i], self.width[:, i] = (priors or {}).get(name, broad)
            self.low[i], self.high[i] = _LIMITS[name]
        self.observed = torch.tensor(simulator.survey.points("flux"))
        self.error = simulator.noise.variance(self.observed.float()).sqrt().double().clamp(min=1e-10)

    def values(self, parameters: Tensor) -> dict[str, Tensor]:
        """The simulator's input, for parameters of shape (draws, SNe, parameters)."""
        parameters = parameters.float()
        values = self.population.constants(len(parameters))
        values |= {name: torch.full(parameters.shape[:1], value) for name, value in (self._noise | self.held).items()}
        values |= dict(zip(self.names, parameters.unbind(-1), strict=False))
        return values | {"epsilon": parameters[..., len(self.names) :]}

    def flux(self, parameters: Tensor) -> Tensor:
        return self.simulator.noiseless(self.values(parameters)).double()

    def jacobian(self, at: Tensor, transform: Callable[[Tensor], Tensor]) -> Tensor:
        """Central differences. Δt is taken apart, so that the rest go down the simulator's fast path."""
        steps = _STEP * torch.eye(at.shape[1], dtype=at.dtype)[:, None]
        timing = torch.tensor([name == "delta_t" for name in self.names] + [False] * self.population.epsilon_size)
        columns = torch.empty(at.shape[1], len(self.observed), dtype=at.dtype)
        for part in (timing, ~timing):
            if part.any():
                columns[part] = transform(self.flux(at + steps[part])) - transform(self.flux(at - steps[part]))
        return columns.T / (2 * _STEP)

    def _descend(self, best: Tensor, transform: Callable[[Tensor], Tensor], steps: int) -> tuple[Tensor, Tensor]:
        """Gauss-Newton steps on transformed fluxes, each with the best of several lengths for every SN."""
        survey, target = self.simulator.survey, transform(self.observed)
        lengths = torch.tensor([0.0, 1.0, 0.5, 0.2, 0.03], dtype=best.dtype)[:, None, None]
        for _ in range(steps):
            jacobian, residual = self.jacobian(best, transform), target - transform(self.flux(best[None])[0])
            precision = torch.stack([jacobian[rows].T @ jacobian[rows] for rows in survey.slices])
            pull = torch.stack([residual[rows] @ jacobian[rows] for rows in survey.slices])
            step = torch.linalg.solve(
                precision + torch.diag_embed(self.width**-2), pull - (best - self.mean) / self.width**2
            )
            trials = (best + lengths * step.nan_to_num(0)).clamp(self.low, self.high)
            cost = ((trials - self.mean) / self.width).square().sum(-1)
            cost.index_add_(1, self.simulator.flux.owner, (target - transform(self.flux(trials))).square())
            lowest, choice = cost.nan_to_num(torch.inf).min(0)
            best = trials[choice, torch.arange(len(best))]
            if (cost[0] - lowest).max() < 0.1:
                break
        return best, lowest

    def fit(self) -> Fit:
        fits = []
        for span, simulator, population in self.simulator.parts(self.population):
            part = Fitter(simulator, population, held=self.held)
            part.mean, part.width = self.mean[span.supernovae], self.width[span.supernovae]
            fits.append(vars(part._search()).values())
        return Fit(*map(torch.cat, zip(*fits, strict=True)))

    def _search(self) -> Fit:
        """The model is nearly linear in log flux, so the search starts there and ends on the fluxes themselves."""
        slope = torch.hypot(self.observed, 2 * self.error) / self.error

        def logarithm(flux: Tensor) -> Tensor:
            return torch.asinh(flux / (2 * self.error)) * slope

        best, cost = self._descend(self.mean, logarithm, 8)
        points = torch.bincount(self.simulator.flux.owner)
        for theta1 in (-1.5, 1.5, -3.0, 3.0) if "theta1" in self.names else ():
            if (cost > 3 * points).any():  # in the ultraviolet θ1 is far from linear, with false minima
                start = self.mean.clone()
                start[:, self.names.index("theta1")] = theta1
                other, other_cost = self._descend(start, logarithm, 8)
                best, cost = other.where((other_cost < cost)[:, None], best), other_cost.minimum(cost)
        best, chi_square = self._descend(best, self._scaled, 10)
        flux = self.flux(best[None])[0]
        return Fit(
            best, flux, self.error, (self.observed - flux) / self.error, self.jacobian(best, self._scaled), chi_square
        )

    def _scaled(self, flux: Tensor) -> Tensor:
        return flux / self.error
