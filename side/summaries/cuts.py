"""The fitted stretch and colour that a rule may cut on: θ1, and the colour excess E(B-V) = c + A_V / 3.

Any intrinsic colour is added to that, which makes it close to SALT's own fitted c.

A survey made its cuts with the published model and calibration. So both numbers are those of a fit with every shared
offset at its prior's median, wherever the summary holds them.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from side.priors.parameters import INTRINSIC_COLOUR
from side.simulator.coordinates import COLOUR, PIVOT_R_V, colour_term
from side.simulator.curves import Curves
from side.simulator.derivatives import Group
from side.summaries.summariser import Summariser
from side.survey.lightcurve import FLUX_PER_MAG
from side.survey.selection.rules import Cuts

_FITS_AT_ONCE = 256
_MOST_FADING = 3.0
"""The linear fit's noise follows an SN's brightness for this many magnitudes each way."""
_TO_PUBLISHED: WeakKeyDictionary[Summariser, Tensor] = WeakKeyDictionary()


def stretch_and_colour(summariser: Summariser) -> Tensor:
    """The matrix that takes a fit's parameters to those two numbers, shape (parameters, 2)."""
    column, matrix = summariser.coordinates.column, torch.zeros(len(summariser.mean), 2, dtype=torch.float64)
    matrix[column("theta1"), 0] = 1
    matrix[column("A_V"), 1] = 1 / PIVOT_R_V
    matrix[column(COLOUR), 1] = 1
    if INTRINSIC_COLOUR in summariser.coordinates:
        matrix[column(INTRINSIC_COLOUR), 1] = 1
    return matrix


def to_published(summariser: Summariser) -> Tensor:
    """What each SN's fitted stretch and colour gain if the fit takes no shared offsets, shape (SNe, 2)."""
    if summariser not in _TO_PUBLISHED:
        offsets, found = summariser.offsets, torch.zeros(len(summariser.counts), 2)
        medians = {name: value[None] for name, value in offsets.population.typical().items()}
        if offsets.size and (published := offsets(offsets.at | medians)[0].float()).any():
            for rows in torch.from_numpy(summariser.counts).argsort().split(_FITS_AT_ONCE):
                found[rows] = -LinearFit.of(summariser, summariser.group(rows.numpy())).by_offsets @ published
        _TO_PUBLISHED[summariser] = found
    return _TO_PUBLISHED[summariser]


def fitted_values(summariser: Summariser, best: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
    """The stretch and colour of some SNe, shape (..., SNe, 2), from their best fits' parameters."""
    found = (best.double() @ stretch_and_colour(summariser)).float()
    has_cuts = any(isinstance(rule, Cuts) for rule in summariser.simulator.survey.rules)
    return found + to_published(summariser)[rows] if has_cuts else found


def _group_of(summariser: Summariser, curves: Curves) -> tuple[Group, Tensor]:
    """The distinct SNe of a batch, and each curve's place among them."""
    supernovae, which = np.unique(curves.rows.numpy(), return_inverse=True)
    return summariser.group(supernovae), torch.from_numpy(which)


def full_fit(summariser: Summariser, curves: Curves) -> Tensor:
    """The stretch and colour from the fit that real light curves get, shape (..., SNe, 2)."""
    group, which = _group_of(summariser, curves)
    wanted = torch.ones(curves.shape, dtype=torch.bool) if curves.wanted is None else curves.wanted
    found = torch.zeros(*curves.shape, 2)
    if wanted.any():
        data, real = curves.whole(curves.measured)
        error = curves.whole(lambda view: curves.error(view) * view.real)[0].where(real, 1.0).expand_as(data)
        parts = (part.split(_FITS_AT_ONCE) for part in (which.expand_as(wanted)[wanted], data[wanted], error[wanted]))
        best = torch.cat([summariser.fitter.solve(group, *part).best for part in zip(*parts, strict=True)])
        found[wanted] = fitted_values(summariser, best, curves.rows.expand_as(wanted)[wanted])
    return found


class LinearFit(NamedTuple):
    """How the fitted stretch and colour follow an SN's true parameters, in the model linearised at a typical SN.

    Attributes:
        typical: Their values for that SN, shape (2,).
        response: Their derivatives by each parameter, shape (SNe, parameters, 2).
        scatter: The Cholesky factor of their covariance from the noise, shape (SNe, 2, 2).
        by_offsets: Their derivatives by each shared offset, which the fit knows nothing of. Shape (SNe, 2, offsets).
    """

    typical: Tensor
    response: Tensor
    scatter: Tensor
    by_offsets: Tensor

    @classmethod
    def of(cls, summariser: Summariser, group: Group) -> "LinearFit":
        typical, reading, count = summariser.mean.float(), stretch_and_colour(summariser), len(group.supernovae)
        flux, jacobian = group.linearise(torch.arange(count), typical.expand(count, -1), shared=True)
        everywhere = torch.zeros(int(summariser.counts.sum())).index_put_((group.points,), flux)
        error = summariser.errors(everywhere)[group.points]
        design, shared = (jacobian * (group.real / error)[..., None]).double().tensor_split([len(typical)], -1)
        information = design.mT @ design
        gain = torch.linalg.solve(information + torch.diag(summariser.width**-2), reading[None])
        scatter = torch.linalg.cholesky(gain.mT @ information @ gain + 1e-12 * torch.eye(2))
        by_offsets = group.in_shared((design @ gain).mT @ shared, torch.arange(count))[..., :-1]
        return cls(typical @ reading.float(), (information @ gain).float(), scatter.float(), by_offsets.float())


def linear_fit(summariser: Summariser, curves: Curves) -> Tensor:
    """A draw of what that fit would give, from its `LinearFit`. It costs next to nothing."""
    coordinates, values, typical = summariser.coordinates, curves.values, summariser.mean.float()
    group, which = _group_of(summariser, curves)
    found, response, scatter, _ = LinearFit.of(summariser, group)
    response, scatter = response[which], scatter[which]
    true = {INTRINSIC_COLOUR: torch.zeros(()), **values, COLOUR: colour_term(values["A_V"], values["R_V"])}
    away = {name: true[name] - typical[coordinates.column(name)] for name in coordinates.names}
    found = found + to_published(summariser)[curves.rows]
    found = found + torch.einsum("...se,sef->...sf", values["epsilon"], response[:, coordinates.unit_normals])
    for name, distance in away.items():
        found = found + distance[..., None] * response[:, coordinates.column(name)]
    noise = torch.einsum("...sf,sgf->...sg", torch.randn(*values["epsilon"].shape[:-1], 2), scatter)
    fainter = (away["delta_M"] + away["A_V"]).clamp(-_MOST_FADING, _MOST_FADING)
    return found + noise * (FLUX_PER_MAG * fainter).exp()[..., None]
