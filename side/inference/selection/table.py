"""The probability that each SN is selected, for any rule, from a table of simulations.

    P(selected | Θ) = ∫ S(λ) p(λ | Θ) dλ,      S(λ) = the rules' mean over ε, Δt and the noise

S is simulated on each SN's own grid of δM, A_V, θ1 and R_V. Θ only sets the grid's weights, so P is smooth in it. The
coordinates y of `side.inference.selection.expansion` enter as the change of brightness that does the same, and a
remainder:

    ln P(Θ, y) = ln P(δM + κ·y) + β·y + γ·y²

An intrinsic colour enters in the same way. S is simulated at its mean, and its scatter widens the population of δM.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from side.inference.selection.expansion import Expansion
from side.inference.selection.grid import Axis, between_nodes, grey_weights, quantiles
from side.inference.tiles import Tile
from side.integrals.normal import Prior, as_normal
from side.priors.distributions import centre_and_spread
from side.priors.effect import Index
from side.priors.parameters import INTRINSIC_COLOUR

Priors = Mapping[str, Prior]
_R_V_DEVIATES, _R_V_WEIGHTS = (torch.tensor(part) for part in np.polynomial.hermite_e.hermegauss(5))
_R_V_REACH = 3.0
"""The parabola through the three nodes of 1/R_V is followed for this many steps each way."""
_MOST_STEPS = 6.0
"""A rule's parameter is beyond the table when it is this many steps from the centre."""
_LOST_MASS = 0.1
"""A prior of A_V or θ1 is beyond the table when its mass on the nodes differs from 1 by this much."""
_SHARE_BEYOND = 0.05
"""The table is too small for a population when it is too small for this share of the SNe."""


class Response(NamedTuple):
    """How each SN's ln P depends on the coordinates y. Each term has shape (SNe, y).

    Attributes:
        shift: κ, mag.
        linear: β.
        quadratic: γ.
    """

    shift: Tensor
    linear: Tensor
    quadratic: Tensor


class ByColour(NamedTuple):
    """How each SN's ln P depends on its intrinsic colour. Each term has shape (SNe,).

    Attributes:
        centre: The colour at which S is simulated.
        shift: κ for a unit of colour.
        linear: β for a unit of colour.
    """

    centre: Tensor
    shift: Tensor
    linear: Tensor

    def folded(self, priors: Priors, slope: Tensor, index: Index) -> tuple[Normal, Tensor]:
        """The population of δM that does what it and the colour do together, and the remainder of ln P.

        Args:
            slope: The change of δM's own mean for a unit of colour.
        """
        grey, colour = (as_normal(priors[name]) for name in ("delta_M", INTRINSIC_COLOUR))
        assert grey is not None and colour is not None
        away, shift = colour.mean - self.centre[index], self.shift[index]
        deviation = (grey.variance + (shift + slope).square() * colour.variance).sqrt()
        mean = grey.mean + slope * colour.mean + shift * away
        return Normal(mean.float(), deviation.float(), validate_args=False), (self.linear[index] * away).float()


@dataclass(frozen=True)
class Table:
    """S for the SNe of a survey. It is 1 for those that it does not cover.

    Attributes:
        rows: The SNe that it covers.
        expansion: Gives the coordinates y.
        axes: The nodes of A_V and θ1.
        grey: The nodes of δM, shape (nodes, SNe).
        inverse_r_v: The middle one of the three nodes of 1/R_V, and their step. Shape (2, SNe).
        kept: S, shape (SNe, A_V nodes, θ1 nodes, 3, δM nodes). If no global moves θ1's prior, it is summed over
            already.
        by_stretch: S at each node of θ1, averaged over the other locals at the centre. Shape (nodes, SNe).
        response: None if there are no coordinates y.
        by_colour: None if the model has no intrinsic colour.
    """

    rows: Tensor
    expansion: Expansion
    axes: dict[str, Axis]
    grey: Tensor
    inverse_r_v: Tensor
    kept: Tensor
    by_stretch: Tensor
    response: Response | None
    by_colour: ByColour | None = None

    def _grey(self, tile: Tile, priors: Priors) -> tuple[Prior, Tensor]:
        """The population of δM, with all that any intrinsic colour does, and that colour's remainder."""
        if self.by_colour is None:
            return priors["delta_M"], torch.zeros(())
        return self.by_colour.folded(priors, tile.slopes[INTRINSIC_COLOUR], tile.supernovae)

    def _moved(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """κ·y and the remainder, in shapes that broadcast to (surveys, draws, SNe)."""
        if self.response is None:
            return torch.zeros(()), torch.zeros(())
        y, (shift, linear, quadratic) = self.expansion.coordinates(tile), (p[tile.supernovae].T for p in self.response)
        return y @ shift, y @ linear + y.square() @ quadratic

    def _r_v_steps(self, prior: Prior, tile: Tile, deviates: Tensor) -> Tensor:
        """Where some quantiles of R_V lie among the nodes of 1/R_V, along a new first axis."""
        middle, step = self.inverse_r_v[:, tile.supernovae]
        return (1 / quantiles(prior, deviates.view(-1, 1, 1, 1)) - middle) / step

    def log_chance(self, tile: Tile, priors: Priors) -> Tensor:
        """ln P, shape (surveys, draws, SNe)."""
        index, shape, (shift, remainder) = tile.supernovae, tile.shape, self._moved(tile)
        kept = self.kept[index]

        def by_supernova(weights: Tensor) -> Tensor:
            """From shape (nodes, surveys, draws, SNe) to (SNe, surveys × draws, nodes), for a batched product."""
            return weights.expand(-1, *shape, len(kept)).flatten(1, 2).permute(2, 1, 0)

        found = by_supernova(self.axes["A_V"].weights(priors["A_V"], index)).contiguous() @ kept.flatten(2)
        (grey, of_colour), nodes = self._grey(tile, priors), self.grey[:, None, None, index]
        by_stretch = (
            [0.0]
            if "theta1" not in tile.slopes
            else [tile.slopes["theta1"] * node for node in self.axes["theta1"].nodes[:, index]]
        )
        weights = torch.stack([by_supernova(grey_weights(nodes, grey, shift + more)) for more in by_stretch], 2)
        found = (found.unflatten(-1, kept.shape[2:]) * weights[:, :, :, None]).sum(-1)
        if kept.shape[2] > 1:
            found = found * by_supernova(self.axes["theta1"].weights(priors["theta1"], index))[..., None]
        low, middle, high = found.sum(2).log().permute(2, 1, 0).unflatten(1, shape)

        # Once A_V is summed over, R_V only stretches its scale, and ln P is nearly a parabola in 1/R_V.
        x = self._r_v_steps(priors["R_V"], tile, _R_V_DEVIATES).clamp(-_R_V_REACH, _R_V_REACH)
        change = x * torch.addcmul((high - low) / 2, x, (high + low) / 2 - middle)
        weights = (_R_V_WEIGHTS / _R_V_WEIGHTS.sum()).float().view(-1, 1, 1, 1)
        total = middle + (weights * change.clamp(-20, 20).exp()).sum(0).log()
        return (total + remainder + of_colour).clamp(max=0)  # the parabolas may overshoot

    def beyond(self, priors: Priors, tile: Tile) -> dict[str, Tensor]:
        """For each local and each parameter of a rule, marks the draws of one survey that the table does not reach."""
        grey, every = self._grey(tile, priors)[0], slice(None)
        mean, spread = centre_and_spread(grey) if isinstance(grey, Distribution) else (grey, 0.0)
        distance = (mean + self._moved(tile)[0] - self.grey.mean(0)).abs() + 3 * spread
        outside = {"delta_M": distance > (self.grey[-1] - self.grey[0]) / 2}
        outside |= {k: (axis.masses(priors[k], every).sum(0) - 1).abs() > _LOST_MASS for k, axis in self.axes.items()}
        outside["R_V"] = self._r_v_steps(priors["R_V"], tile, torch.zeros(1, dtype=torch.float64))[0].abs() > _R_V_REACH
        steps = self.expansion.coordinates(tile).abs()
        outside |= {name: steps[..., place, None] > _MOST_STEPS for place, name in enumerate(self.expansion.names)}
        matters, shape = self.by_stretch.amin(0) < 0.99, tile.shape
        return {k: (v & matters).expand(*shape, -1)[0].float().mean(-1) > _SHARE_BEYOND for k, v in outside.items()}

    @torch.no_grad()
    def draw(self, priors: Priors, tile: Tile, count: int) -> dict[str, Tensor]:
        """Rough draws of θ1, δM and A_V for the selected SNe in `rows`, shape (count, SNe), at one value of the
        globals.

        They come from the grid's cells, with θ1 independent of the others.
        """
        by_dust, by_stretch = (self.axes[k].weights(priors[k], slice(None))[:, 0, 0] for k in ("A_V", "theta1"))
        shift = self._moved(tile)[0]
        by_grey = grey_weights(self.grey[:, None, None], priors["delta_M"], shift)[:, 0, 0]
        plane = self.kept[:, :, :, 1]  # at the middle node of R_V
        plane = plane[:, :, 0] if plane.shape[2] == 1 else torch.einsum("satl,ts->sal", plane, by_stretch)
        cells = (plane * by_dust.T[..., None] * by_grey.T[:, None]).flatten(1).multinomial(count, True).T
        stretches = (by_stretch * self.by_stretch).T.multinomial(count, True).T
        found = {
            "theta1": between_nodes(self.axes["theta1"].nodes, stretches),
            "delta_M": between_nodes(self.grey, cells % len(self.grey)) - shift.flatten(),
            "A_V": between_nodes(self.axes["A_V"].nodes, cells // len(self.grey)),
        }
        return {name: draws[:, self.rows] for name, draws in found.items()}
