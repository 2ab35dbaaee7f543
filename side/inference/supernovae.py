"""Each SN's own parameters and its distance, drawn given the globals. A draw that fails stays NaN."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.special import ndtri

from side.inference.normal_ia import NormalIa
from side.inference.posterior import CHANCE
from side.inference.tiles import Tile
from side.integrals.draws import draw_locals
from side.integrals.evidence import Integrand, log_evidence
from side.integrals.normal import Factor
from side.priors import Population
from side.priors.distributions import quantile
from side.priors.locals import standardisation
from side.threads import in_threads

_DRAWS_AT_ONCE = 2**14
FLAT_GREY = 10.0
"""The deviation of the normal that stands for a flat prior of δM, mag."""


def draw_supernovae(
    normal_ia: NormalIa, unit: Tensor, index: Tensor | None = None, distances: bool = False
) -> dict[str, Tensor]:
    """Draw every local of one survey's SNe, and the effects' named locals. Each has shape (draws, SNe).

    Each of the effects' switches gives `p_SWITCH`, its posterior probability at each draw of the globals.

    Args:
        unit: Equally weighted draws of the globals, shape (draws, globals).
        index: Which SNe. By default, all.
        distances: Give only the photometric distance modulus `mu`, for which δM has a flat prior.
    """
    coordinates, population = normal_ia.summariser.coordinates, normal_ia.population
    whole, seed = normal_ia.tile(unit[None]), int(torch.randint(2**31, ()))
    counts = [2 * len(coordinates), coordinates.nuisance_size, 1, bool(population.switches)]

    def part(rows: Tensor) -> dict[str, Tensor]:
        tile, random = whole.part(rows), torch.Generator().manual_seed(seed + int(rows[0]))
        uniform = torch.rand((sum(counts), 1, len(unit), len(rows)), generator=random, dtype=torch.float64)
        for_locals, for_nuisances, for_scatter, for_case = uniform.clamp(min=1e-12).split(counts)
        quadratic = normal_ia.quadratic(tile)

        def integrand(case: Tile) -> Integrand:
            own = normal_ia.integrand(case, quadratic)
            if not distances:
                return own
            factors = {**own.factors, "delta_M": Factor(torch.zeros(()), torch.tensor(FLAT_GREY**2))}
            return own._replace(factors=factors, priors={**own.priors, "delta_M": Normal(0.0, FLAT_GREY)})

        tile, chances = tile.drawn(lambda case: log_evidence(integrand(case)), for_case.sum(0))
        found = draw_locals(integrand(tile), for_locals)
        nuisances = _nuisances(normal_ia, tile, found, ndtri(for_nuisances).movedim(0, -1))
        if distances:
            grey = found["delta_M"] + (nuisances * normal_ia.summariser.grey_slopes[rows]).sum(-1)
            modulus = torch.from_numpy(normal_ia.summariser.simulator.fiducial_modulus)[rows]
            found = {"mu": modulus + grey - intrinsic_brightness(population, tile, for_scatter[0], found)}
        else:
            found |= {name: nuisances[..., place] for name, place in population.added_locals.items()}
            found |= {f"{CHANCE}{name}": chance for name, chance in chances.items()}
        return {name: draws[0].float().where(draws[0].float().isfinite(), torch.nan) for name, draws in found.items()}

    every = torch.arange(population.size) if index is None else index
    parts = in_threads(part, every.split(max(_DRAWS_AT_ONCE // len(unit), 1)), "Drawing each SN's parameters")
    return {name: torch.cat([own[name] for own in parts], 1) for name in parts[0]}


def _nuisances(normal_ia: NormalIa, tile: Tile, found: dict[str, Tensor], noise: Tensor) -> Tensor:
    """Draw the effects' unit normals given the locals, from unit normal noise of shape (1, draws, SNe, nuisances)."""
    if (part := normal_ia.ratios.normal.nuisances) is None:
        return noise
    design, coupling, target = (tile.of(each)[0, 0] for each in (part.design, part.coupling, part.target))
    own = normal_ia.summariser.coordinates.from_locals(found)[0].permute(1, 2, 0).double()
    by_own, by_shared = coupling.double().tensor_split([own.shape[1]], -1)
    # Each SN's draws are the columns of one matrix, so that they share its products and its solution.
    right = noise[0].permute(1, 2, 0) + target[..., None] - by_own @ own - by_shared @ tile.shared[0].T.double()
    return torch.linalg.solve_triangular(design.double(), right, upper=True).permute(2, 0, 1)[None]


def intrinsic_brightness(
    population: Population, tile: Tile, uniform: Tensor, values: Mapping[str, Tensor]
) -> Tensor | float:
    """Draw the part of δM that is the SN's own brightness, and not its distance, given its other locals."""
    if "delta_M" in population.whole or "delta_M" in population.fixed:  # the user's prior is all of it
        prior = tile.priors["delta_M"]
        return quantile(prior, uniform) if isinstance(prior, Distribution) else prior
    given, by_others = tile.given, standardisation(tile.slopes, values)
    return given["offset"] - given["distance"] + by_others + given["sigma_0"] * ndtri(uniform)
