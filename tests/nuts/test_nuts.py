import arviz
import numpy as np
import pytest
import torch
from helpers import cadence, mock_model

from side.effects import Calibration, Cosmology, MassSplit, PeculiarVelocities
from side.nuts.sampler import Chains, Potential
from side.priors import Priors


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"R_V": 3.0, "delta_t": 0, "tau": "Gamma(3, 8)"},
        {"A_V": 0.3, "theta1": "Uniform(-2, 2)"},
        {"effects": {"a": Calibration(), "b": PeculiarVelocities()}},
        {"effects": {"a": Cosmology(), "b": MassSplit(float(np.mean(cadence(2).each("host_logmass"))))}},
    ],
)
def test_the_preconditioners_jacobian_is_exact(settings):
    potential = Potential(*mock_model(2, Priors(**settings), sigma_pec=150))

    def flat(point):
        return torch.cat([value.reshape(-1) for value in potential.transform(point)[0].values()])

    points = 1.5 * torch.randn(3, potential.transform.size, dtype=torch.float64)
    true = [torch.autograd.functional.jacobian(flat, p, vectorize=True).slogdet()[1] for p in points]

    def log_jacobian(point):
        values, with_prior = potential.transform(point)
        return with_prior - sum(prior.log_prob(values[name]) for name, prior in potential.population.globals.items())

    differences = torch.stack([log_jacobian(p) - t for p, t in zip(points, true, strict=True)])
    assert differences.max() - differences.min() < 1e-3
    assert potential(potential.start()).isfinite()


def chains(shift=0.0, diverging=0):
    random = np.random.default_rng(0)
    draws = {"tau": random.normal(size=(2, 500)) + [[0], [shift]], "A_V": random.normal(size=(2, 500, 3))}
    return Chains(draws, np.arange(1000).reshape(2, 500) < diverging, ["a", "040111", "é"])


def test_poor_chains_are_reported():
    assert chains().posterior().warnings == []
    first, second = chains(shift=1, diverging=3).posterior().warnings
    assert "not converged for tau" in first and "3 of 1000 transitions diverged" in second


def test_arviz_opens_the_chains_and_agrees(tmp_path):
    own = chains(shift=0.3, diverging=3)
    own.save(tmp_path / "chains.nc")
    opened = arviz.from_netcdf(tmp_path / "chains.nc")
    assert (opened.posterior["A_V"].sel(snid="040111").values == own.draws["A_V"][..., 1]).all()
    assert opened.sample_stats["diverging"].dtype == bool and int(opened.sample_stats["diverging"].sum()) == 3
    assert own.diagnostics()["globals"]["tau"]["r_hat"] == pytest.approx(float(arviz.rhat(opened)["tau"]), abs=0.003)
    assert chains().diagnostics()["globals"]["tau"]["ess"] == pytest.approx(
        float(arviz.ess(chains().draws["tau"])), rel=0.15
    )
