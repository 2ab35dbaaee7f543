"""Fills a `Table`, by simulating each SN at every node of its grid and applying the rules."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from side.inference.selection.expansion import Expansion
from side.inference.selection.grid import AXES, ROOM, Axis, grey_nodes, grey_weights, quantiles
from side.inference.selection.table import ByColour, Priors, Response, Table
from side.integrals.normal import Prior, as_normal
from side.priors import Population
from side.priors.locals import dust_factor, slopes
from side.priors.parameters import INTRINSIC_COLOUR, REFERENCE_BETA
from side.progress import progress
from side.seeds import seeded
from side.simulator.curves import Curves
from side.simulator.sky import Sample, Values, normal_light
from side.summaries.cuts import linear_fit

_BATCH_POINTS = 2**20
"""Simulated points in one batch, for each node of δM and R_V."""
_FLOOR = 1e-12
"""The least probability at a node, which keeps its logarithm finite."""
_R_V_DEVIATES = (1.5, -1.5)
"""The outer nodes of 1/R_V lie at these normal deviates of its prior."""
_COLOUR_STEP = 0.04
"""An intrinsic colour is probed so far on each side of its mean, mag."""
_BLUEST_SLOPE = 4.0
"""About the most that a unit of intrinsic colour dims a band by. The grid of δM allows for that much scatter."""


@torch.no_grad()
def tabulate(expansion: Expansion, population: Population, samples: list[Sample]) -> Table:
    """The table of some samples, on grids that are laid around the expansion's centre."""
    priors, size = population.local_priors(expansion.at), population.size
    axes = {name: Axis.of(name, priors[name], size) for name in AXES}
    given, room, by_colour = population.given(expansion.at), ROOM * (3 if expansion.names else 1), None
    if INTRINSIC_COLOUR in priors:
        by_colour = ByColour(given["colour_mean"].expand(size), *torch.zeros(2, size))
        room += _BLUEST_SLOPE * 4 * float(given["colour_width"].max())
    grey = grey_nodes(priors["delta_M"], size, room)
    ends = 1 / quantiles(priors["R_V"], torch.tensor(_R_V_DEVIATES, dtype=torch.float64)[:, None]).expand(2, size)
    inverse_r_v = torch.stack([ends.mean(0), (ends.diff(dim=0)[0] / 2).clamp(min=0.05).minimum(ends.mean(0) * 0.6)])

    dusts, stretches = len(axes["A_V"].nodes), len(axes["theta1"].nodes)
    stretch_varies = "theta1" not in (*population.whole, *population.fixed) or "theta1" in slopes(given)
    kept = torch.ones(size, dusts, stretches if stretch_varies else 1, 3, len(grey))
    response = Response(*torch.zeros(3, size, expansion.size)) if expansion.size else None
    covered = torch.cat([sample.rows for sample in samples])
    table = Table(covered, expansion, axes, grey, inverse_r_v, kept, torch.ones(stretches, size), response, by_colour)

    cells = dusts * stretches * 3 * len(grey)
    with progress(None, "Simulating the selection", total=len(covered), unit=" SNe") as bar:
        for sample in samples:
            left, step = sample.rows, 1
            while len(left):  # each batch shows how many of an SN's points the rules read, which sizes the next
                rows, left = left[:step], left[step:]
                points = _fill(table, expansion, sample, rows, population.local_priors(expansion.at, rows))
                step = max(_BATCH_POINTS // (cells * max(points, 1)), 1)
                bar.update(len(rows))
    return table


def _fill(table: Table, expansion: Expansion, sample: Sample, rows: Tensor, priors: Priors) -> int:
    """Fill the table for some SNe, and return how many of each one's points were simulated.

    Shapes run over (δM, A_V, θ1, R_V, a pair, SNe). The two of a pair have opposite ε and Δt, and the three nodes of
    R_V share theirs.
    """
    a_v, theta1 = (table.axes[name].nodes[:, rows] for name in ("A_V", "theta1"))
    shape, sign = (1, len(a_v), len(theta1), 1, 1, len(rows)), torch.tensor([[1.0], [-1.0]])
    middle, step = table.inverse_r_v[:, rows]
    timed = isinstance(priors["delta_t"], Distribution)
    values = {
        "delta_M": table.grey[:, None, None, None, None, rows],
        "A_V": a_v[:, None, None, None],
        "theta1": theta1[:, None, None],
        "R_V": 1 / (middle + step * torch.tensor([-1.0, 0.0, 1.0])[:, None, None]),
        "delta_t": quantiles(priors["delta_t"], torch.randn(shape).double() * sign if timed else a_v[0]),
        "epsilon": torch.randn(*shape, expansion.summariser.coordinates.unit_normals.stop) * sign[..., None],
    }
    by_dust, by_stretch = (table.axes[name].weights(priors[name], rows)[:, 0, 0] for name in ("A_V", "theta1"))
    by_grey = grey_weights(table.grey[:, rows], priors["delta_M"], 0.0)
    values["A_V"] = values["A_V"] * dust_factor(
        expansion.sky.offsets.population.given(expansion.at).get("dust_power"), values["R_V"]
    )
    colour = as_normal(priors[INTRINSIC_COLOUR]) if INTRINSIC_COLOUR in priors else None
    values |= {} if table.by_colour is None else {INTRINSIC_COLOUR: table.by_colour.centre[rows]}

    def fit(curves: Curves) -> Tensor:
        """A cut on the fitted colour sees the intrinsic colour's scatter."""
        found = linear_fit(expansion.summariser, curves)
        if colour is not None:
            found[..., 1] += colour.variance.float().sqrt() * torch.randn(curves.values["epsilon"].shape[:-1])
        return found

    curves = expansion.curves(sample, rows, values, fit, normal_light)
    kept = expansion.chance(sample, curves.measures()).mean(-2).clamp(min=_FLOOR)
    table.by_stretch[:, rows] = torch.einsum("lats,ls,as->ts", kept[:, :, :, 1], by_grey, by_dust)
    if table.kept.shape[2] == 1:
        kept = (kept * by_stretch[:, None]).sum(2, keepdim=True)
    table.kept[rows] = kept.permute(4, 1, 2, 3, 0)

    # The middle R_V and one of each pair are enough for a difference.
    fewer = values | {
        "R_V": values["R_V"][1:2],
        "A_V": values["A_V"].narrow(-3, values["A_V"].shape[-3] // 2, 1),
        "epsilon": values["epsilon"][..., :1, :, :],
    }
    fewer["delta_t"] = values["delta_t"][..., :1, :] if timed else values["delta_t"]
    grey = priors["delta_M"]
    if table.by_colour is not None and colour is not None and (own := as_normal(grey)) is not None:
        grey = Normal(own.mean, (own.variance + REFERENCE_BETA**2 * colour.variance).sqrt())
        profiles = torch.einsum(
            "ylats,as,ts->lys", _at_colours(expansion, sample, rows, fewer, fit), by_dust, by_stretch
        )
        shift, linear, _ = _response(profiles.double(), table.grey[:, rows].double(), grey)[:, 0] / _COLOUR_STEP
        table.by_colour.shift[rows], table.by_colour.linear[rows] = shift, linear
    if table.response is not None:
        probes = expansion.probe(sample, rows, fewer, fit, normal_light)
        chances = probes.chances[..., 0, 0, :].clamp(min=_FLOOR)
        profiles = torch.einsum("ylats,as,ts->lys", chances, by_dust, by_stretch)
        shift, linear, quadratic = _response(profiles.double(), table.grey[:, rows].double(), grey)
        table.response.shift[rows] = probes.per_coordinate(shift)
        table.response.linear[rows] = probes.per_coordinate(linear)
        # Only the rules' own parameters get a γ. An offset moves too little for it to stand out from the noise.
        table.response.quadratic[rows, : len(expansion.names)] = quadratic[: len(expansion.names)].T
    return max(sum(flux.shape[-1] for (kind, _), flux in curves.known.items() if kind == "true"), 1)


def _at_colours(
    expansion: Expansion, sample: Sample, rows: Tensor, values: Values, fit: Callable[[Curves], Tensor]
) -> Tensor:
    """S at the mean colour, a step redder and a step bluer, all with the same noise."""
    stream, found = int(torch.randint(2**31, ())), []
    for step in (0.0, _COLOUR_STEP, -_COLOUR_STEP):
        with seeded(stream):
            moved = {**values, INTRINSIC_COLOUR: values[INTRINSIC_COLOUR] + step}
            found.append(expansion.chance(sample, expansion.curves(sample, rows, moved, fit, normal_light).measures()))
    return torch.stack(found)[..., 0, 0, :].clamp(min=_FLOOR)


def _response(profiles: Tensor, nodes: Tensor, prior: Prior) -> Tensor:
    """κ, β and γ of each probe, shape (3, probes, SNe), from S against δM, shape (nodes, 1 + 2 probes, SNe).

    κ is fitted by Gauss-Newton steps, so that shifting δM reproduces the probe's ln P at five mean values of δM.
    Whatever a shift cannot explain counts as noise, which holds κ towards zero. β and γ take what is then left.
    """
    offsets = torch.linspace(-2.5, 2.5, 5, dtype=torch.float64).view(-1, 1, 1, 1) * (nodes[1] - nodes[0])
    sign = torch.tensor([1.0, -1.0], dtype=torch.float64)[:, None]

    def log_chance(profile: Tensor, shift: Tensor) -> Tensor:
        """Shape (mean values of δM, probes, up and down, SNe)."""
        weights = grey_weights(nodes[:, None, None, None], prior, (offsets + shift).float())
        return (weights.double() * profile[:, None]).sum(0).log()

    usual, moved = profiles[:, :1, None], log_chance(profiles[:, 1:].unflatten(1, (-1, 2)), torch.zeros(()))
    kappa = torch.zeros_like(moved[0, :, :1])
    for _ in range(6):
        miss = moved - log_chance(usual, sign * kappa)
        slope = sign * (log_chance(usual, sign * kappa + 0.01) - log_chance(usual, sign * kappa - 0.01)) / 0.02
        ridge = 1e-4 + 100 * (miss - miss.mean(0)).square().mean((0, 2))[:, None]
        miss, slope = miss - 0.9 * miss.mean(0), slope - 0.9 * slope.mean(0)
        top, bottom = ((slope * part).sum((0, 2))[:, None] for part in (miss + slope * kappa, slope))
        kappa = (top / (bottom + ridge)).clamp(-ROOM, ROOM)
    up, down = (moved - log_chance(usual, sign * kappa))[len(offsets) // 2].unbind(1)
    return torch.stack([kappa[:, 0], (up - down) / 2, (up + down) / 2]).float()
