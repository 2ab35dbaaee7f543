"""The integral over one SN's population, and its draws, against brute force."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import Exponential, Normal

from side.integrals.draws import draw_locals
from side.integrals.evidence import Integrand, by_steps, log_evidence
from side.integrals.normal import Factor, Quadratic, stand_in
from side.priors.distributions import Quantiles, Truncated, parse

NAMES = ("delta_M", "A_V", "R_V")
DESIGN = torch.tensor([[22.0, 18.0, -7.0], [0.0, 9.0, 24.0], [0.0, 0.0, 14.0]], dtype=torch.float64)


def ratio(a_v, r_v, sharpness=1.0):
    """Of (δM, A_V, c), centred on δM = 0.05 and this dust."""
    design = sharpness * DESIGN
    target = design @ torch.tensor([0.05, a_v, a_v * (1 / r_v - 1 / 3)], dtype=torch.float64)
    return design, target, Quadratic.of(("delta_M", "A_V", "colour"), design[None], target[None])


def own(text):
    return Truncated(parse("prior", text))


def population(tau=0.3, mu=2.6, sigma=0.5):
    r_v = Truncated(Normal(torch.tensor(mu), torch.tensor(sigma)), torch.tensor(1.2))
    return [Normal(torch.tensor(0.0), torch.tensor(0.1)), Exponential(torch.tensor(1 / tau)), r_v]


def integrand_of(quadratic, priors, design, target):
    covariance = torch.linalg.inv(design.T @ design)
    factor = stand_in(priors[0], torch.linalg.solve(design, target)[:1], covariance[0, :1].sqrt())
    return Integrand(quadratic, {"delta_M": factor}, dict(zip(NAMES, priors, strict=True)))


@pytest.mark.parametrize("sigma", [1e-4, 0.05, 0.5, 2.0])
@pytest.mark.parametrize("dust", [(-0.1, 3.0), (0.1, 2.0), (0.6, 3.5), (2.6, 1.7), (0.4, 3.0, 0.01)])
def test_the_closed_form_matches_a_dense_sum(dust, sigma):
    design, target, quadratic = ratio(*dust)
    priors = population(mu=1.8 if dust[0] > 2 else 2.6, sigma=sigma)
    mu = float(priors[2].base.loc)
    a_v, r_v = np.linspace(0, 5, 4001)[:, None], np.linspace(max(mu - 7 * sigma, 1.2), mu + 7 * sigma, 1201)
    columns, covariance = design.numpy(), np.eye(3) + 0.01 * np.outer(design[:, 0], design[:, 0])
    miss = a_v[..., None] * (columns[:, 1] + (1 / r_v - 1 / 3)[:, None] * columns[:, 2]) - target.numpy()
    density = stats.multivariate_normal(cov=covariance).pdf(miss) * (2 * np.pi) ** 1.5 * stats.expon.pdf(a_v, scale=0.3)
    density *= stats.truncnorm.pdf(r_v, (1.2 - mu) / sigma, np.inf, mu, sigma)
    expected = np.log(integrate.simpson(integrate.simpson(density, x=r_v), x=a_v[:, 0]))
    found = log_evidence(integrand_of(quadratic, priors, design, target))
    assert float(found) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("place", "prior"),
    [
        (0, None),
        (0, "Uniform(-0.2, 0.1)"),
        (0, "Laplace(0, 0.1)"),
        (1, "Gamma(2, 5)"),
        (1, "Uniform(0, 0.55)"),
        (1, 0.45),
        (2, "Uniform(1.5, 4)"),
        (2, "LogNormal(1, 0.2)"),
        (2, 3.1),
    ],
)
def test_any_prior_matches_weighted_draws_from_it(place, prior):
    design, target, quadratic = ratio(0.5, 2.4, 0.6)
    priors = population()
    priors[place] = priors[place] if prior is None else own(prior) if isinstance(prior, str) else prior
    count = 200_000
    drawn = torch.stack(
        [torch.full((count,), p) if isinstance(p, float) else p.sample((count,)).float() for p in priors]
    ).double()
    u = torch.stack([drawn[0], drawn[1], drawn[1] * (1 / drawn[2] - 1 / 3)])
    weight = (-(design @ u - target[:, None]).square().sum(0) / 2).exp()
    integrand = integrand_of(quadratic, priors, design, target)
    error = 0.06 if place == 0 and prior else 0.02  # a stand-in is an approximation, and the nodes are not
    assert float(log_evidence(integrand)) == pytest.approx(float(weight.mean().log()), abs=error)

    uniform = torch.rand(6, 10_000, dtype=torch.float64)
    found, expected = torch.stack([draw_locals(integrand, uniform)[name] for name in NAMES]), drawn.cov(aweights=weight)
    scale = expected.diagonal().sqrt().clamp(min=1e-3)
    assert ((found.mean(1) - drawn @ weight / weight.sum()) / scale).abs().max() < 0.08
    miss = ((found.cov() - expected) / scale / scale[:, None]).abs().max()
    assert miss < (0.15 if prior == "Laplace(0, 0.1)" else 0.1)  # 15 % is what the warning for such a prior admits


@pytest.mark.parametrize("extras", [False, True])
def test_the_compiled_loop_has_the_value_and_the_gradient_of_the_general_steps(extras):
    """Its derivatives are written by hand, and those of the steps are torch's. There are more SNe than in one block."""
    names, size = ("theta1", "delta_M", "c_int", "A_V", "colour"), 150
    design = torch.randn(size, 7, 5).double() * torch.rand(size, 1, 1) * 12
    truth = torch.randn(size, 5, 1).double() * 0.1 + torch.tensor([0, 0, 0, 0.3, 0])[:, None]
    dust = torch.tensor([3, 2.5, 0.6, 0.7, 0.1, -0.05]).double()[:, None, None] * (0.5 + torch.rand(6, 2, 1))
    inputs = [design, (design @ truth)[..., 0], dust, torch.rand(3, 3, 2, size).double() * 0.3]
    design, target, dust, (means, variances, slopes) = (part.requires_grad_() for part in inputs)
    integrand = Integrand(
        Quadratic.of(names, design[None], target[None]),
        {name: Factor(mean, variance) for name, mean, variance in zip(names, means, variances, strict=False)},
        {"A_V": Exponential(dust[0]), "R_V": Truncated(Normal(dust[1], dust[2]), torch.tensor(1.2))},
        *((dust[4:], {"theta1": slopes[0], "c_int": slopes[2]}, dust[3]) if extras else ()),
    )
    found, expected, weight = log_evidence(integrand), by_steps(integrand), torch.rand(2, size)
    assert (found - expected).abs().max() < 3e-4  # the steps take the far tail of a normal only to 2e-4
    of_found, of_expected = (torch.autograd.grad(z, inputs, weight, retain_graph=True) for z in (found, expected))
    for own, wanted in zip(of_found, of_expected, strict=True):
        assert own.numpy() == pytest.approx(wanted.numpy(), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("sharpness", [0.03, 0.02, 0.008, 0.002])
def test_dust_that_the_data_hardly_measure_is_drawn_from_its_prior(sharpness):
    design, target, quadratic = ratio(0.3, 3.0, sharpness)
    priors, uniform = population(tau=0.1), torch.rand(6, 4000, dtype=torch.float64)
    a_v = draw_locals(integrand_of(quadratic, priors, design, target), uniform)["A_V"]
    assert stats.kstest(a_v, stats.expon(scale=0.1).cdf).statistic < 0.03


def test_the_priors_that_are_taken_together_have_their_own_quantiles():
    texts = {"Normal(1, 2)": stats.norm(1, 2), "LogNormal(-0.7, 0.5)": stats.lognorm(0.5, 0, np.exp(-0.7))}
    laws, unit = texts | {"HalfNormal(0.3)": stats.halfnorm(0, 0.3)}, np.array([1e-4, 0.3, 0.999])[:, None]
    for low, high in ((-np.inf, np.inf), (0.2, 0.9)):
        priors = [Truncated(parse("x", text), low, high) for text in laws]
        expected = [law.ppf(law.cdf(low) + unit * (law.cdf(high) - law.cdf(low))) for law in laws.values()]
        assert Quantiles(priors)(torch.tensor(unit).expand(-1, 3)).numpy() == pytest.approx(
            np.hstack(expected), rel=1e-5
        )
