"""The compiled loops of the selection, against SciPy and against differences of their own values."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from side.compiled import looped
from side.inference.selection.closed_form import beyond, mean_efficiency
from side.inference.selection.limits import Efficiencies
from side.inference.selection.observed import _mean_of_steps
from side.survey.selection.steps import logistic_steps


def test_the_closed_forms_gradient_is_that_of_its_value():
    def log_kept(shift, scale, mean, variance, third, dust, share):
        steps = np.array([[0, 0, 0, 1], [1, 0.2, 0.5, 0.4], [1, -0.3, 1.2, 0.5]])
        rules = Efficiencies(steps, torch.tensor([1, 0, -1]), torch.tensor([0.1, 0, 1]), shift, scale, torch.zeros(()))
        return mean_efficiency(rules, mean, variance, third / 50, dust, share).log()

    shapes = [(1, 2, 1)] * 2 + [(2, 1, 2, 3), (1, 2, 3), (1, 2, 3), (2, 1, 2, 3), (2, 1, 2, 3)]
    assert torch.autograd.gradcheck(log_kept, [(0.1 + torch.rand(s).double()).requires_grad_() for s in shapes])


def test_the_share_beyond_a_cut_is_that_of_a_normal_plus_an_exponential():
    z, rate = torch.linspace(-7, 30, 75).double()[:, None], torch.tensor([0.02, 0.4, 3.0, 40.0]).double()
    expected = stats.exponnorm.sf(z.numpy(), 1 / rate.numpy())
    assert beyond(z, rate).numpy() == pytest.approx(expected, rel=1e-6, abs=1e-30)
    assert torch.autograd.gradcheck(beyond, [z[::6].clone().requires_grad_(), rate.requires_grad_()])


def test_the_mean_of_a_logistic_over_a_measured_peak_and_its_gradient():
    limit = logistic_steps(torch.zeros(()), torch.ones(()))
    steps = np.column_stack([np.ones(7), *limit[:3]])

    def terms(shift, width):
        return looped(partial(_mean_of_steps, steps), [], [1.0, 0.0, shift, width, 0.04], 3)

    shift, width = torch.linspace(-1, 1, 5).double().requires_grad_(), torch.tensor(0.3).double().requires_grad_()
    expected = [stats.norm(0, 0.2).expect(lambda m, s=s: stats.logistic.sf(m, s, 0.3)) for s in shift.tolist()]
    log_mean, slope, curvature = terms(shift, width)
    assert log_mean.exp().tolist() == pytest.approx(expected, abs=3e-4)
    for value, by_mean in ((log_mean, slope), (slope, curvature)):
        (by_shift,) = torch.autograd.grad(value.sum(), shift, retain_graph=True)
        assert by_shift.tolist() == pytest.approx(-by_mean.detach())
    assert torch.autograd.gradcheck(terms, [shift, width])
