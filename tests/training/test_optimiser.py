import pytest
import torch

from side.legacy.learner import Training
from side.training.optimiser import orthogonalise


@pytest.mark.parametrize("shape", [(24, 64), (64, 24)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values(shape):
    matrix = torch.randn(shape) * torch.logspace(0, 1, shape[1])
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalise(matrix) @ right.T
    assert (values - values.diag().diag()).abs().max() < 1e-3 and 0.6 < values.diag().min() < values.diag().max() < 1.25


def test_only_a_large_survey_gets_a_lower_rate_and_less_focus():
    training = Training(learning_rate=0.008, focus=0.5, large_survey=150)
    assert training.for_size(150) == training
    assert (training.for_size(300).learning_rate, training.for_size(300).focus) == (0.004, 0.125)
    assert training.for_size(10_000).learning_rate == 0.003
    assert Training().for_size(10_000) == Training()
