"""A free curve of distance against redshift, in the place of a cosmology (as in Union3, Rubin et al. 2025)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from torch import Tensor

from side.effects.shared_distance import farther
from side.errors import SideError, is_number
from side.priors.columns import weighted_sum
from side.priors.effect import Effect, Index
from side.survey import Survey

PRIOR_WIDTH = 1.0
"""The deviation of each node's normal prior, mag. `side.distances` divides that prior out again."""
NEAREST = 0.011
"""The lowest node. CosmoSIS's and Cobaya's Pantheon+ likelihoods drop every row at z ≤ 0.01."""

_BEST_DISTANCE = 0.05
"""No single SN gives its distance modulus better than this, mag."""
_SPACING, _FEWEST_INTERVALS, _FEWEST_BETWEEN = 0.05, 3, 12
"""Nodes are this far apart in z, as Union3's are, or closer if the survey would have fewer than so many intervals. An
interval grows until it holds so many SNe."""


def spaced_nodes(z: np.ndarray) -> np.ndarray:
    """Nodes that span some SNe's redshifts."""
    z = np.sort(z.clip(min=NEAREST))
    spacing, nodes = min(_SPACING, np.ptp(z) / _FEWEST_INTERVALS), [z[0]]
    while len(beyond := z[z > nodes[-1]]) >= 2 * _FEWEST_BETWEEN:
        following = max(nodes[-1] + spacing, beyond[_FEWEST_BETWEEN - 1])
        if (z > following).sum() < _FEWEST_BETWEEN or z[-1] - following < spacing / 2:
            break
        nodes.append(following)
    return np.unique(np.round([*nodes, z[-1]], 4))


class DistanceNodes(Effect):
    """The distance modulus less the simulator's fiducial one, as a natural cubic spline in ln(1 + z).

    Its value at each node is a global `mu_node_N`, in mag. A common shift of them all stands for H0 and the SNe's
    absolute magnitude. If the survey has calibrators, they measure that magnitude as `M_offset`, and the curve is
    absolute.

    Args:
        nodes: The nodes' redshifts. By default they follow the survey's.
    """

    describes_survey = True
    replaces = ("H0",)
    basis: Tensor

    def __init__(self, nodes: Sequence[float] | None = None) -> None:
        super().__init__()
        listed = isinstance(nodes, Sequence) and len(nodes) > 1 and all(map(is_number, nodes))
        if nodes is not None and not (listed and nodes[0] >= NEAREST and (np.diff(nodes) > 0).all()):
            raise SideError(f"nodes={nodes} must list two or more rising redshifts, from {NEAREST} up.")
        self.nodes = np.array(nodes or (), dtype=float)

    def prepare(self, survey: Survey) -> None:
        z, in_flow, self.absolute = survey.each("z_c"), ~survey.calibrators, bool(survey.calibrators.any())
        if not len(self.nodes):  # the first survey settles them, and they then hold for its redshifts' nodes too
            self.nodes = spaced_nodes(z[in_flow])
        if len(self.nodes) < 2:
            raise SideError("The SNe are all at one redshift, so there is no curve of distances to measure.")
        self.names = [f"mu_node_{number + 1}" for number in range(len(self.nodes))]
        self.nuisance_globals = tuple(self.names)  # they are shown as distances, in a table of their own
        x, knots = np.log1p(z), np.log1p(self.nodes)
        spline, within = CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), x.clip(knots[0], knots[-1])
        self.keep(basis=(spline(within) + spline(within, 1) * (x - within)[:, None]) * in_flow[:, None])

    def check_measurable(self) -> None:
        """Raise if the SNe could not measure some node, even if each gave its distance as well as any SN can."""
        precision = self.basis.double().T @ self.basis.double() / _BEST_DISTANCE**2
        heights, axes = np.linalg.eigh(precision.numpy())
        if heights[0] < PRIOR_WIDTH**-2:
            raise SideError(
                f"The {len(self.basis)} SNe cannot measure {len(self.nodes)} nodes, least of all the one at"
                f" z = {self.nodes[np.abs(axes[:, 0]).argmax()]:g}. Give fewer nodes, all among the SNe."
            )

    def range_warnings(self, z: np.ndarray) -> list[str]:
        """Say where the curve is only continued: at nodes beyond the SNe's redshifts, or at SNe beyond the nodes."""
        low, high, span = z.min() - _SPACING / 2, z.max() + _SPACING / 2, f"{z.min():.3f} to {z.max():.3f}"
        outside = [f"{node:g}" for node in self.nodes if not low <= node <= high]
        beyond = int(((z < self.nodes[0] - _SPACING / 2) | (z > self.nodes[-1] + _SPACING / 2)).sum())
        faults = [f"the distances at z = {', '.join(outside)} are extrapolated, and not measured"] * bool(outside)
        faults += [f"{beyond} SNe lie beyond the nodes, where the curve is only a straight line"] * bool(beyond)
        cure = "Give nodes that span those redshifts, or leave nodes out."
        return [f"The SNe span z = {span}, so {', and '.join(faults)}. {cure}"] if faults else []

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        absolute = {"M_offset": "Uniform(-0.5, 0.5)"} if self.absolute else {}
        return dict.fromkeys(self.names, f"Normal(0, {PRIOR_WIDTH})") | absolute

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        found = farther(given, weighted_sum(given, self.names, self.basis[index]))
        return found | {"offset": found["offset"] + given["M_offset"]} if self.absolute else found
