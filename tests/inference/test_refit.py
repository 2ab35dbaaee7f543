from types import SimpleNamespace

import torch
from helpers import cadence

from side.inference.refit import BLOCK, refit
from side.inference.sampling import effective_size, weighted_draws
from side.networks import InnerProductRatio
from side.priors import Priors


def test_a_refit_on_whole_surveys_finds_a_known_likelihood():
    """S holds a measurement m of Θ with a normal error. The network's ln r is that of 1.1 m - 0.02 instead."""
    torch.manual_seed(0)
    population = Priors(sigma_0=0.1, R_V=3).bind(cadence(2), 42)
    ratio, noise = InnerProductRatio(SimpleNamespace(population=population, global_names=["tau"]), 3), 0.1
    wrong = torch.zeros(66, 3)  # the last two features are x = √12 (Θ - 1/2) and x²
    wrong[-2], wrong[-1, 2] = torch.tensor([1.1, 0, -0.52]) / 12**0.5, -1 / 24
    ratio.change(0, wrong / noise**2)
    grid = torch.linspace(0, 1, 501)[:, None]

    def worst_shift():
        measured = torch.tensor([[0.3], [0.5], [0.7]])
        found = ratio(torch.cat([measured, 0 * measured, 0 * measured + 1], 1), grid)[:, 0].detach()
        exact = -(((grid.T - measured) / noise) ** 2) / 2
        return ((found.softmax(1) - exact.softmax(1)) @ grid).abs().max() / noise

    assert worst_shift() > 0.4
    unit = torch.rand(4 * BLOCK, 1)
    refit(ratio, torch.cat([unit + noise * torch.randn_like(unit), torch.randn_like(unit), 0 * unit + 1], 1), unit)
    assert worst_shift() < 0.15


def test_the_sampler_follows_a_curved_ridge():
    torch.manual_seed(0)
    width = 0.01

    def log_ratio(unit):
        ridge = 0.2 + 2.4 * (unit[..., 0] - 0.5) ** 2
        return -(((unit[..., 1] - ridge) / width) ** 2 + ((unit[..., 0] - 0.5) / 0.12) ** 2) / 2

    draws = weighted_draws(log_ratio, 1, 2, 8192)
    assert effective_size(draws.weight) > 2000
    assert abs(draws.log_mean - torch.tensor(2 * torch.pi * width * 0.12).log()) < 0.05
    assert abs(draws.weight[0] @ draws.unit[0, :, 1] - (0.2 + 2.4 * 0.12**2)) < 0.003
