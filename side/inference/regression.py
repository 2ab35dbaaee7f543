"""Fits each SN's compression to simulations, in closed form and near its own data. No likelihood is used.

A pass simulates the SN broadly around the last estimate, and regresses the parameters on the log fluxes, with
noise of the observed relative size. Real light curves miss the model, so these weights matter. The proposals
shape the compression alone: the ratios are trained on the prior.
"""

import torch
from torch import Tensor

from side.networks.compression import PIVOT_R_V, Compression, targets_of
from side.networks.layers import asinh
from side.priors import Population
from side.seeds import seeded
from side.simulator import SurveySimulator

_BLOCK = 32
_FIRST = {"theta1": (0.0, 1.2), "delta_M": (0.0, 0.5), "A_V": (0.5, 0.6), "R_V": (1 / PIVOT_R_V, 0.06)}
"""The first proposal's centre and width. R_V is drawn as 1 / R_V."""
_WIDTH = {"theta1": 0.7, "delta_M": 0.25, "A_V": 0.25, "R_V": 0.06}
_RANGE = {"theta1": (-4.0, 4.0), "delta_M": (-8.0, 8.0), "A_V": (-0.3, 8.0), "R_V": (1 / 6, 1 / 1.3)}
_REFERENCE = {
    "theta1": (0.0, 2.0),
    "delta_M": (0.0, 0.2),
    "A_V": (0.4, 1.0),
    "R_V": (0.0, 0.15),
    "delta_t": (0.0, 10.0),
}
"""The final estimates are posterior means under this weak normal prior, so that they mean the same for every SN."""


def fit_compression(
    simulator: SurveySimulator, population: Population, seed: int, sigmas: float | None = 5.0
) -> tuple[Compression, Tensor | None]:
    """The compression, and each SN's window of Δt if that is free.

    Args:
        sigmas: A window reaches this many residual deviations from the estimate. None keeps the whole prior.
    """
    survey, names = simulator.survey, population.local_names
    observed = torch.tensor(survey.points("flux"), dtype=torch.float32)
    error = simulator.noise.variance(observed).sqrt().clamp(min=1e-10)
    scale, noise = 1 / (2 * error), (error / torch.hypot(observed, 2 * error)).double()
    log_observed = asinh(observed * scale).double()
    centres = {name: torch.full((len(survey),), centre) for name, (centre, _) in _FIRST.items()}
    widths = {name: width for name, (_, width) in _FIRST.items()}
    timing = population.conditionals({name: torch.ones(1) for name in population.globals}).get("delta_t")
    outer = None if timing is None else timing.icdf(torch.tensor([[1e-7], [1 - 1e-7]])).float().expand(2, len(survey))
    window, passes = outer, 3 if timing is None else 6

    for step in range(passes):
        with seeded(seed, "compression", step):
            values = _proposal(population, centres, widths, window, 1024 if len(observed) < 200_000 else 512)
        log_flux = simulator.check_finite(simulator.noiseless(values))
        targets = targets_of(values, names).double()
        fits = [
            _regress(asinh(log_flux[:, rows] * scale[rows]).double(), targets[:, s], noise[rows])
            for s, rows in enumerate(survey.slices)
        ]
        weights, (bias, residual, spread) = (
            [fit[0] for fit in fits],
            (torch.stack(p) for p in list(zip(*fits, strict=True))[1:]),
        )
        estimate = torch.stack([log_observed[rows] @ w for rows, w in zip(survey.slices, weights, strict=True)]) + bias
        if step < passes - 1:
            centres, widths = _recentre(dict(zip(names, estimate.float().T, strict=True)), population), _WIDTH
            if outer is not None:
                reach = (sigmas or 5.0) * residual[:, -1, -1].sqrt().float()
                middle = estimate[:, -1].float().clamp(*outer)
                window = torch.stack([middle - reach, middle + reach]).clamp(*outer)

    # In information form, take the proposal out of the estimates and put the reference prior in.
    mean, width = torch.tensor([_REFERENCE[name] for name in names], dtype=torch.float64).T
    width = width.expand(len(survey), -1).clone()
    if "delta_M" in names:
        width[:, names.index("delta_M")] += population.sigma_mu
    known, proposed = torch.linalg.inv(residual), torch.linalg.inv(spread)
    covariance = torch.linalg.inv(known - proposed + torch.diag_embed(width**-2))
    gain = covariance @ known
    shift = (covariance @ (mean / width**2 - (proposed @ targets.mean(0)[..., None])[..., 0])[..., None])[..., 0]
    compression = Compression(
        names,
        survey.slices,
        scale=scale,
        weight=torch.cat([w @ g.T for w, g in zip(weights, gain, strict=True)]),
        bias=(gain @ bias[..., None])[..., 0] + shift,
        covariance=covariance,
        centre=(gain @ estimate[..., None])[..., 0] + shift,
        reach=(spread + covariance).diagonal(dim1=-2, dim2=-1).sqrt(),
    )
    return compression, window if sigmas else population.windows


def _proposal(
    population: Population, centres: dict[str, Tensor], widths: dict[str, float], window: Tensor | None, draws: int
) -> dict[str, Tensor]:
    """Draws with exactly the intended mean and covariance, so that a linear model's regression has no sampling error."""
    half = torch.linalg.qr(torch.randn(draws // 2, len(widths) + population.epsilon_size))[0] * (draws / 2) ** 0.5
    normals = torch.stack([half, -half], 1).flatten(0, 1)
    values = {name: centres[name] + widths[name] * normals[:, i, None] for i, name in enumerate(widths)}
    values["R_V"] = 1 / values["R_V"].clamp(0.1, 1.0)
    values["epsilon"] = normals[:, None, len(widths) :].expand(-1, population.size, -1)
    if window is not None:
        steps = (torch.arange(draws) // _BLOCK + 0.5) / (draws // _BLOCK)
        values["delta_t"] = torch.lerp(window[0], window[1], steps[:, None])
    return values | {name: torch.full((draws, population.size), value) for name, value in population.fixed.items()}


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


def _recentre(estimate: dict[str, Tensor], population: Population) -> dict[str, Tensor]:
    centres = {
        name: estimate.get(name, torch.full((population.size,), population.fixed.get(name, 0.0))) for name in _WIDTH
    }
    a_v = centres["A_V"]
    centres["R_V"] = 1 / PIVOT_R_V + centres["R_V"] * a_v / (a_v.square() + 0.1)
    return {name: centre.clamp(*_RANGE[name]) for name, centre in centres.items()}
