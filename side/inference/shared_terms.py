"""The terms of ln r that belong to no single object. Each function gives one, or None if it is not needed."""

from collections.abc import Mapping

import torch
from torch import Tensor

from side.effects.flux_errors import flux_errors_of
from side.inference.likelihood import SharedTerm
from side.inference.ratios import Ratios
from side.inference.tiles import Tile
from side.priors import Population
from side.priors.columns import stack
from side.priors.effect import overrides
from side.simulator.offsets import SharedOffsets

OF_SUPERNOVA = "mean delta_M of SN "
"""In a mean score, this and an SN's number name the gradient by that SN's distance."""
_SUPERNOVAE_AT_ONCE = 256


def offsets_term(ratios: Ratios) -> SharedTerm | None:
    """What the SNe measure of the shared offsets alone. That adds up to one precision and one pull."""
    if (shared := ratios.normal.shared) is None:
        return None
    precision, pull = torch.zeros(()), torch.zeros(())
    for start in range(0, shared.design.shape[1], _SUPERNOVAE_AT_ONCE):
        own = slice(start, start + _SUPERNOVAE_AT_ONCE)
        supernovae, rows = shared.sharpness[:, own].any(0).nonzero().T  # the other rows are padding
        design = weighted = shared.design[:, own][:, supernovae, rows].double()
        if ratios.weight is not None:
            weighted = design * ratios.weight[:, own][:, supernovae, None]
        precision = precision + design.mT @ weighted
        pull = pull + shared.target[:, own][:, None, supernovae, rows].double() @ weighted
    return lambda tile: ((pull[tile.surveys] - tile.shared @ precision[tile.surveys] / 2) * tile.shared).sum(-1)


def errors_term(ratios: Ratios, population: Population, offsets: SharedOffsets) -> SharedTerm | None:
    """What the residuals say of the flux errors."""
    if (errors := ratios.errors) is None or (effect := flux_errors_of(population)) is None:
        return None
    held = effect.variances(offsets.values(offsets.at))

    def term(tile: Tile) -> Tensor:
        change = effect.variances(population.with_fixed(tile.free))[..., 0, :] - held
        return errors[tile.surveys].log_likelihood(change, tile.shared)

    return term


def other_data_term(ratios: Ratios, population: Population) -> SharedTerm | None:
    """The likelihood of other data than the SNe's, such as BAO. Simulated surveys have none."""
    if (real := ratios.real) is None or not overrides(population.effects, "log_likelihood"):
        return None
    return lambda tile: population.log_external(tile.free) * real[tile.surveys, None]


def mean_score_term(mean_score: Mapping[str, float], population: Population) -> SharedTerm | None:
    """Takes out the gradient that ln r has on average at the true globals. `side.training.mean_score` measures it.

    Args:
        mean_score: The gradient by some globals, and then any by the mean δM of each SN, under `OF_SUPERNOVA`.
    """
    names = [name for name in mean_score if not name.startswith(OF_SUPERNOVA)]
    slopes, pulls = torch.tensor(list(mean_score.values()), dtype=torch.float64).tensor_split([len(names)])

    def term(tile: Tile) -> Tensor:
        found = stack(tile.free, names)[..., 0, :].double() @ slopes
        return -found - (population.given(tile.free)["offset"].double() @ pulls if len(pulls) else 0)

    return term if names else None
