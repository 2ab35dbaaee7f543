import pytest
import torch

from side.inference.optimiser import orthogonalise


@pytest.mark.parametrize("shape", [(24, 64), (64, 24)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values(shape):
    matrix = torch.randn(shape) * torch.logspace(0, 1, shape[1])
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalise(matrix) @ right.T
    assert (values - values.diag().diag()).abs().max() < 1e-3 and 0.6 < values.diag().min() < values.diag().max() < 1.25
