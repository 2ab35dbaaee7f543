"""The normal whose gradients best match a posterior's at some draws (Seyboldt et al., nutpie).

Its covariance is the geometric mean of the draws' covariance and the inverse of the gradients'. For a normal posterior
that is exact with hardly more draws than globals, where the draws' own covariance would be noise.
"""

import torch
from torch import Tensor

_UNIT_DRAWS = 8.0
"""A unit normal is added to the draws, and counts as this many of them."""


def matched_covariance(draws: Tensor, slopes: Tensor) -> Tensor:
    """From roughly whitened draws of shape (..., draws, globals), and the gradients of the log posterior there."""
    of_draws, of_slopes = _scatter(draws), _scatter(slopes)
    root, inverse_root = matrix_power(of_slopes, 0.5), matrix_power(of_slopes, -0.5)
    return inverse_root @ matrix_power(root @ of_draws @ root, 0.5) @ inverse_root


def _scatter(values: Tensor) -> Tensor:
    centred = values - values.mean(-2, keepdim=True)
    return centred.mT @ centred + _UNIT_DRAWS * torch.eye(values.shape[-1])


def matrix_power(matrix: Tensor, exponent: float) -> Tensor:
    """A power of a symmetric positive matrix."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=1e-12)[..., None, :] ** exponent @ vectors.mT
