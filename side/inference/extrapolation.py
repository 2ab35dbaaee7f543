"""Warnings that a survey or its priors lie beyond what the estimator was trained or simulated for."""

import numpy as np
from torch import Tensor
from torch.distributions import Normal, Uniform

from side.errors import listing
from side.inference.normal_ia import NormalIa
from side.inference.posterior import Posterior
from side.inference.selection.term import Selection
from side.inference.tiles import Tile
from side.networks.ratio import LocalRatio
from side.priors import Population
from side.simulator.coordinates import Coordinates

_BEYOND_TRAINING = 0.01
"""The share of a population that may lie outside the trained range of a local, before that is reported."""
_BEYOND_GRIDS = 0.1
"""A run warns if more than this share of its posterior lies beyond the selection's grids."""
_ROOM = 0.15
"""An SN is named if its estimate lies beyond the trained range by this share of that range. A survey's most extreme SN
often lies a little beyond the most extreme of a few times as many simulations, by chance alone."""
_CHECKED_LOCALS = 2**15


def network_warnings(network: LocalRatio, normal_ia: NormalIa, posterior: Posterior, unit: Tensor) -> list[str]:
    """Name the SNe and the populations for which the network extrapolates. `unit` holds draws of the globals."""
    (low, high), population, warnings = network.fitted, normal_ia.population, []
    estimates, room = normal_ia.ratios.estimates.mean[0], _ROOM * (high - low)
    outside = ((estimates < low - room) | (estimates > high + room)).any(1)
    if names := [posterior.snids[s] for s in np.flatnonzero(outside.numpy() & posterior.normal)]:
        warnings.append(
            f"{listing(names)}: outside the region that the network was trained for, so it extrapolates. Check"
            " their light curves, and train on these data if the run was trained on others."
        )
    drawn = population.sample_locals(unit[: max(_CHECKED_LOCALS // population.size, 4)])
    for name, (least, most) in network.coordinates.named_locals(network.seen).items():
        if (share := float(((drawn[name] < least) | (drawn[name] > most)).float().mean())) > _BEYOND_TRAINING:
            warnings.append(
                f"The priors put {100 * share:.0f} % of the SNe's {name} beyond the {least:.2f} to {most:.2f} that"
                " the network was trained on. Run side.train with these priors and data to be safe."
            )
    return warnings


def selection_warnings(selection: Selection, tile: Tile) -> list[str]:
    """Say if the selection was simulated too far from a tile's draws of the globals."""
    warnings = [
        f"{100 * share:.0f} % of the posterior lies beyond the values of {name} at which the selection was simulated."
        " Narrow the priors of the rules' parameters and of the population."
        for name, share in selection.beyond_grids(tile).items()
        if share > _BEYOND_GRIDS
    ]
    if not selection.settled:
        warnings.append(
            "The selection's grids did not settle on the posterior, which moved each time that they were laid anew."
            " The data may not tell the rule from the population: narrow the priors of the rule's parameters."
        )
    return warnings


def prior_warnings(population: Population, coordinates: Coordinates) -> list[str]:
    """Say which priors are integrated only approximately, beyond the normal and the uniform that are tested."""
    bases = {name: population.whole[name].base for name in coordinates.before_dust if name in population.whole}
    return [
        f"The prior of {name} is a {type(base).__name__}, which side replaces for each SN by a matching normal. If its"
        " tails are heavy, an SN's variances can be up to 15 % off. side.mcmc takes the prior exactly."
        for name, base in bases.items()
        if not isinstance(base, Normal | Uniform)
    ]
