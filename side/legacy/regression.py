"""Fits each SN's compression to simulations, in closed form and near its own data. No likelihood is used.

A pass simulates the SN broadly around the last estimate, and regresses the parameters and ε on the log fluxes, with
noise of its own relative size. Real light curves miss the model, so these weights matter. The proposals
shape the compression alone: the ratios are trained on the prior.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from side.legacy.networks.compression import DIRECT_NARROWING, PIVOT_R_V, Compression, reference_prior, targets_of
from side.priors import Population
from side.priors.distributions import centre_and_spread
from side.seeds import seeded
from side.simulator import SurveySimulator
from side.tensors import asinh

_BLOCK = 32
_FIRST = {"theta1": (0.0, 1.2), "delta_M": (0.0, 0.5), "A_V": (0.5, 0.6), "R_V": (1 / PIVOT_R_V, 0.06)}
"""The first proposal's centre and width. R_V is drawn as 1 / R_V."""
_WIDTH = {"theta1": 0.7, "delta_M": 0.25, "A_V": 0.25, "R_V": 0.06, "epsilon": 0.4}
_RANGE = {"theta1": (-4, 4), "delta_M": (-8, 8), "A_V": (-0.3, 8), "R_V": (1 / 6, 1 / 1.3), "epsilon": (-4, 4)}


@dataclass(frozen=True)
class _Pass:
    """One regression of every SN. The targets are the free locals, the direct globals, then ε."""

    weight: Tensor
    bias: Tensor
    covariance: Tensor
    centre: Tensor
    reach: Tensor


def fit_compression(
    simulator: SurveySimulator, population: Population, seed: int, sigmas: float | None = 5.0
) -> tuple[Compression, Tensor | None]:
    """The compression, and each SN's window of Δt if that is free.

    Args:
        sigmas: A window reaches this many residual deviations from the estimate. None keeps the whole prior.
    """
    survey, names = simulator.survey, [*population.local_names, *population.direct]
    observed = torch.tensor(survey.points("flux"), dtype=torch.float32)
    error = simulator.noise.variance(observed).sqrt().clamp(min=1e-10)
    centres = {name: torch.full((len(survey),), centre) for name, (centre, _) in _FIRST.items()}
    centres["epsilon"] = torch.zeros(len(survey), population.epsilon_size)
    widths = {name: width for name, (_, width) in _FIRST.items()} | {"epsilon": 1.0}
    timing = population.conditionals(population.typical()).get("delta_t")
    outer = None if timing is None else timing.icdf(torch.tensor([[1e-7], [1 - 1e-7]])).float().expand(2, len(survey))

    def window_of(fit: _Pass, reach: float) -> Tensor | None:
        if outer is None:
            return None
        i = names.index("delta_t")
        middle, deviation = fit.centre[:, i].clamp(*outer), fit.covariance[:, i, i].sqrt()
        return torch.stack([middle - reach * deviation, middle + reach * deviation]).clamp(*outer)

    dimensions = len(_FIRST) + len(population.direct) + population.epsilon_size
    draws = max(1024, 128 * (dimensions // 32 + 1))
    window, level, passes = outer, observed, 4 if timing is None else 6
    for step in range(passes):
        fits = []
        for (supernovae, points), part, priors in simulator.parts(population):
            own = {name: centre[supernovae] for name, centre in centres.items()}
            with seeded(seed, "compression", step):
                values = _proposal(priors, own, widths, None if window is None else window[:, supernovae], draws)
            fits.append(vars(_fit_pass(part, priors, values, observed[points], error[points], level[points])).values())
        fit = _Pass(*map(torch.cat, zip(*fits, strict=True)))
        centres, widths = _recentre(fit.centre, population), _WIDTH
        window = window_of(fit, 5.0 if step < passes - 2 else 2.0)  # search widely, then fit where the data are
        if step:
            level = _noise_level(simulator, population, fit, centres, observed, error)
    tensors = vars(fit) | {"scale": 1 / (2 * error), "centre": fit.centre[:, : len(names)]}
    return Compression(names, survey.slices, **tensors), window_of(fit, sigmas) if sigmas else population.windows


def _noise_level(
    simulator: SurveySimulator,
    population: Population,
    fit: _Pass,
    centres: dict[str, Tensor],
    observed: Tensor,
    error: Tensor,
) -> Tensor:
    """The flux at which each point's relative noise is reckoned, between the simulated and the observed one.

    Scatter lowers a mean log flux. Simulations teach the network to expect that of the reported errors, but real data
    often scatter more. Weights that follow the observed fluxes a quarter of the way cancel the whole effect, to second
    order. So each band's go that far times the share of its scatter which its errors do not explain.
    """
    estimate = dict(zip([*population.local_names, *population.direct], fit.centre.T, strict=False))
    values = {name: value[None] for name, value in (estimate | centres).items()} | {"R_V": 1 / centres["R_V"][None]}
    values |= {name: torch.tensor([centre]) for name, (centre, _) in _direct(population).items()}
    flux = simulator.noiseless(values | population.constants(1))[0]
    band = torch.from_numpy(np.unique(simulator.survey.points("band"), return_inverse=True)[1])
    scatter = band.bincount(((observed - flux) / error).square()) / band.bincount()
    share = (1 - 1 / scatter.clamp(min=0.5))[band]  # negative where the fit itself has followed the noise
    return 2 * error * torch.lerp(asinh(flux / (2 * error)), asinh(observed / (2 * error)), share / 4).sinh()


def _direct(population: Population) -> dict[str, tuple[float, float]]:
    """The centre and spread of each global that acts on fluxes."""
    found = {name: centre_and_spread(population.whole[name]) for name in population.direct}
    return {name: (float(centre), float(spread)) for name, (centre, spread) in found.items()}


def _proposal(
    population: Population, centres: dict[str, Tensor], widths: dict[str, float], window: Tensor | None, draws: int
) -> dict[str, Tensor]:
    """Draws with exactly the intended mean and covariance, so a linear model's regression has no sampling error.

    Near A_V = 0 the colour term is of second order, and a chance correlation with the model's other second-order terms
    would distort it in every SN alike. So each draw is also mirrored in R_V alone.
    """
    direct = _direct(population)
    size = len(_FIRST) + len(direct) + population.epsilon_size
    quarter = torch.linalg.qr(torch.randn(draws // 4, size))[0] * (draws / 4) ** 0.5
    mirrored = quarter.where(torch.arange(size) != list(_FIRST).index("R_V"), -quarter)
    normals = torch.stack([quarter, -quarter, mirrored, -mirrored], 1).flatten(0, 1)
    values = {name: centres[name] + widths[name] * normals[:, i, None] for i, name in enumerate(_FIRST)}
    values["R_V"] = 1 / values["R_V"].clamp(0.1, 1.0)
    values["epsilon"] = centres["epsilon"] + widths["epsilon"] * normals[:, None, -population.epsilon_size :]
    values |= {
        k: centre + spread * normals[:, len(_FIRST) + i] for i, (k, (centre, spread)) in enumerate(direct.items())
    }
    if window is not None:
        steps = (torch.arange(draws) // _BLOCK + 0.5) / (draws // _BLOCK)
        values["delta_t"] = torch.lerp(window[0], window[1], steps[:, None])
    return values | population.constants(draws)


def _fit_pass(
    simulator: SurveySimulator,
    population: Population,
    values: dict[str, Tensor],
    observed: Tensor,
    error: Tensor,
    level: Tensor,
) -> _Pass:
    names = [*population.local_names, *population.direct]
    count = len(names)
    flux, local = simulator.check_finite(simulator.noiseless(values)), targets_of(values, names)
    log_observed, noise = asinh(observed / (2 * error)).double(), (error / torch.hypot(level, 2 * error)).double()
    shared = [(centre, spread / DIRECT_NARROWING) for centre, spread in _direct(population).values()]
    local_mean, local_width = reference_prior(population.local_names, population.sigma_mu)
    mean, width = torch.tensor(shared + [(0, 1)] * population.epsilon_size, dtype=torch.float64).T
    mean = torch.cat([local_mean, mean])
    fits = []
    for s, rows in enumerate(simulator.survey.slices):
        targets = torch.cat([local[:, s], values["epsilon"][:, s]], -1).double()
        scaled = flux[:, rows] / (2 * error[rows])
        expected = (asinh(scaled - 0.5) + asinh(scaled + 0.5)).double() / 2  # the mean over the noise
        weight, bias, residual, spread = _regress(expected, targets, noise[rows])
        # In information form, take the proposal out of the estimate and put the reference prior in.
        known, proposed = torch.linalg.inv(torch.stack([residual, spread]))
        precision = torch.cat([local_width[s], width]) ** -2
        covariance = torch.linalg.inv(known - proposed + precision.diag())
        weight = weight @ known @ covariance
        bias = covariance @ (known @ bias - proposed @ targets.mean(0) + precision * mean)
        reach = (spread + covariance).diagonal()[:count].sqrt()
        parts = (weight[:, :count], bias[:count], covariance[:count, :count], log_observed[rows] @ weight + bias, reach)
        fits.append([part.float() for part in parts])
    weights, *others = zip(*fits, strict=True)
    return _Pass(torch.cat(weights), *(torch.stack(part) for part in others))


def _regress(log_flux: Tensor, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Weights, bias, residual covariance and the targets' covariance. The noise enters exactly, as a ridge."""
    draws, points = log_flux.shape
    x, y = (log_flux - log_flux.mean(0)) / (noise * draws**0.5), (targets - targets.mean(0)) / draws**0.5
    gram = x.T @ x if points <= draws else x @ x.T
    gram.diagonal().add_(1)
    factor = torch.linalg.cholesky(gram)
    solved = torch.cholesky_solve(x.T @ y, factor) if points <= draws else x.T @ torch.cholesky_solve(y, factor)
    weight, spread = solved / noise[:, None], y.T @ y
    return weight, targets.mean(0) - log_flux.mean(0) @ weight, spread - (y.T @ x) @ solved, spread


def _recentre(estimate: Tensor, population: Population) -> dict[str, Tensor]:
    names = population.local_names
    centres = {name: torch.full((population.size,), population.fixed.get(name, 0.0)) for name in _FIRST}
    centres |= dict(zip(names, estimate.T, strict=False)) | {"epsilon": estimate[:, -population.epsilon_size :]}
    centres["R_V"] = 1 / PIVOT_R_V + centres["R_V"] * centres["A_V"] / (centres["A_V"].square() + 0.1)
    return {name: centres[name].clamp(*ends) for name, ends in _RANGE.items()}
