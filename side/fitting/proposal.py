"""Draws of every parameter of some SNe, each with the weight that makes it a draw of the exact posterior.

The model is linearised in the fluxes about one point for each SN. That gives the plain normal, whose posterior under
the true population `side.integrals` can draw from, and a normal for ε given the locals. A draw's weight is the exact
likelihood over the linearised one.

Draws have shape (draws, SNe). N counts the unit normals of ε and of the effects, D the coordinates u, and X the shared
offsets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from side.inference.posterior import CHANCE
from side.inference.supernovae import FLAT_GREY, intrinsic_brightness
from side.inference.tiles import Tile
from side.integrals.draws import draw_locals
from side.integrals.evidence import Integrand, log_evidence
from side.integrals.normal import Factor, Prior, Quadratic, as_normal, stand_in
from side.summaries.summariser import Summariser


class Weighted(NamedTuple):
    """Importance samples of some SNe.

    Attributes:
        values: Each local by name, and `epsilon` of shape (draws, SNe, N).
        parameters: The draws in the order of a fit's parameters, shape (draws, SNe, N + D).
        flux: Each draw's FLUXCAL, shape (draws, points).
        log_weight: ln of the exact posterior over the proposal, up to each SN's constant.
        log_evidence: ln of each SN's evidence, shape (SNe,), but for the noise's normalisation.
    """

    values: dict[str, Tensor]
    parameters: Tensor
    flux: Tensor
    log_weight: Tensor
    log_evidence: Tensor


@dataclass(frozen=True)
class Proposal:
    """The linearised model of a survey's SNe, whose points are padded to one number.

    Attributes:
        design: The whitened Jacobian, shape (SNe, points, N + D + X).
        target: The whitened data that the linear model must give, shape (SNe, points).
        points: Where each point lies in the survey, shape (SNe, points).
        data: The measured FLUXCAL, in the same shape.
        scale: One over its error, and 0 for padding.
    """

    summariser: Summariser
    design: Tensor
    target: Tensor
    points: Tensor
    data: Tensor
    scale: Tensor

    @classmethod
    def about(cls, summariser: Summariser, parameters: Tensor) -> "Proposal":
        """Linearise each SN about some parameters, shape (SNe, N + D)."""
        group, every = summariser.group(np.arange(len(parameters))), torch.arange(len(parameters))
        measured = torch.tensor(summariser.simulator.survey.points("flux"), dtype=torch.float32)
        data, scale = measured[group.points], group.real / summariser.errors(measured)[group.points]
        flux, jacobian = group.linearise(every, parameters.float(), shared=True)
        design = (group.in_shared(jacobian, every)[..., :-1] * scale[..., None]).double()
        target = (data - flux) * scale + (design[..., : parameters.shape[1]] @ parameters.double()[..., None])[..., 0]
        return cls(summariser, design, target, group.points, data, scale)

    def draw(self, unit: Tensor, photometric: bool, power: float = 1.0, with_evidence: bool = False) -> Weighted:
        """One draw of each SN for each draw of the globals, whose unit coordinates have shape (draws, globals).

        Args:
            photometric: Ignore what the redshift says of the distance, and add the distance modulus `mu`.
            power: The proposal has the plain normal to this power. Below 1 it is wider, and covers heavier tails.
        """
        summariser, coordinates = self.summariser, self.summariser.coordinates
        population, size = summariser.offsets.population, len(self.design)
        tile = Tile.at(population, summariser.offsets, unit[None])
        by_normals, by_u, by_offsets = self.design.tensor_split([coordinates.u.start, coordinates.u.stop], -1)
        target = self.target[:, None] - tile.shared[0] @ by_offsets.mT

        # With the unit normals integrated out, the rest of the data is a normal likelihood of u.
        lower = torch.linalg.cholesky_ex(by_normals.mT @ by_normals + torch.eye(by_normals.shape[-1]))[0]
        fitted = torch.linalg.solve_triangular(lower, by_normals.mT, upper=False).mT
        coupling, absorbed = fitted.mT @ by_u, target @ fitted
        precision, pull = by_u.mT @ by_u - coupling.mT @ coupling, target @ by_u - absorbed @ coupling
        constant = (absorbed.square().sum(-1) - target.square().sum(-1)) / 2
        constant = constant - lower.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        quadratic = Quadratic(
            coordinates.names,
            precision.permute(1, 2, 0)[:, :, None, None],
            pull.permute(2, 1, 0)[:, None],
            constant.T[None],
        )

        measured = self._measured(power * precision, power * pull.mean(1))

        def priors_in(case: Tile) -> dict[str, Prior]:
            return dict(case.priors) | ({"delta_M": Normal(0.0, FLAT_GREY)} if photometric else {})

        def integrand_in(case: Tile) -> Integrand:
            own = priors_in(case)
            factors = {name: stand_in(own[name], *measured[name]) for name in coordinates.before_dust}
            return Integrand(quadratic, factors, own | dict.fromkeys(factors, 0.0), None, case.slopes, case.dust_power)

        def log_evidence_in(case: Tile) -> Tensor:
            return log_evidence(integrand_in(case))

        uniform, whole = _even_uniforms(2 * len(coordinates) + 1 + bool(population.switches), len(unit), size), tile
        tile, chances = whole.drawn(log_evidence_in, uniform[-1])
        priors, integrand = priors_in(tile), integrand_in(tile)
        wider = integrand._replace(quadratic=Quadratic(coordinates.names, *(power * part for part in quadratic[1:])))
        drawn = {name: draws[0] for name, draws in draw_locals(wider, uniform[1:]).items()}
        corrections = (_log_correction(priors[k], factor, drawn[k]) for k, factor in integrand.factors.items())
        log_weight = sum(corrections, torch.zeros(()))

        u = coordinates.from_locals(drawn).transpose(0, 1)
        if power != 1:  # the evidences keep every draw of the globals at an equal weight
            normal = constant + ((pull - u @ precision / 2) * u).sum(-1)
            log_weight = log_weight + (1 - power) * normal.T + log_evidence(wider) - log_evidence(integrand)
        noise = torch.randn(size, len(unit), lower.shape[-1], dtype=torch.float64)
        normals = torch.linalg.solve_triangular(lower, absorbed - u @ coupling.mT + noise, upper=False, left=False)
        linear_misses = target - u @ by_u.mT - normals @ by_normals.mT

        values = population.constants(len(unit)) | {name: draws.float() for name, draws in drawn.items()}
        values["epsilon"] = normals.transpose(0, 1).float().contiguous()
        flux = summariser.simulator.flux.in_parts(
            {name: column[0, :, 0] for name, column in tile.free.items()} | values
        )
        misses = (self.data - flux[:, self.points]) * self.scale
        log_weight = log_weight + (linear_misses.square().sum(-1).T - misses.double().square().sum(-1)) / 2
        if (least := summariser.simulator.least_flux) is not None:  # each point's noise is cut off there
            room = ((flux - least)[:, self.points] * self.scale).where(self.scale > 0, torch.inf)
            log_weight = log_weight - torch.special.log_ndtr(room).sum(-1)
        log_weight = log_weight.reshape(len(unit), size).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

        values = {name: values[name] for name in (*coordinates.local_names, "epsilon")}
        values |= {CHANCE + name: chance[0].float() for name, chance in chances.items()}
        if photometric:
            nuisances = values["epsilon"][..., coordinates.nuisances]
            grey = values.pop("delta_M") + (nuisances * summariser.grey_slopes).sum(-1)
            grey = grey - intrinsic_brightness(population, tile, uniform[0], values)
            values["mu"] = torch.from_numpy(summariser.simulator.fiducial_modulus) + grey.reshape(len(unit), size)
        total = log_weight + (whole.log_mean(log_evidence_in)[0].nan_to_num(-torch.inf) if with_evidence else 0)
        parameters = torch.cat([normals, u], -1).transpose(0, 1)
        return Weighted(values, parameters, flux, log_weight, total.logsumexp(0) - np.log(len(unit)))

    def _measured(self, precision: Tensor, pull: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """Where the data put each coordinate, and how well, when the others have their broad reference priors."""
        summariser, found = self.summariser, {}
        mean, reference = summariser.mean[summariser.coordinates.u], summariser.width[summariser.coordinates.u] ** -2
        for place, name in enumerate(summariser.coordinates.before_dust):
            added = reference.clone()
            added[place] *= 1e-4
            covariance = torch.linalg.inv_ex(precision + added.diag())[0][:, place]
            found[name] = ((covariance * (pull + added * mean)).sum(-1), covariance[:, place].sqrt())
        return {name: (centre[None, None], error[None, None]) for name, (centre, error) in found.items()}


def _log_correction(prior: Distribution | float, factor: Factor, draws: Tensor) -> Tensor | float:
    """ln of a prior over the normal factor that stood in for it."""
    if as_normal(prior) is not None:
        return 0.0
    assert isinstance(prior, Distribution)
    return prior.log_prob(draws) - Normal(factor.mean, factor.variance.sqrt(), False).log_prob(draws) - factor.log_mass


def _even_uniforms(count: int, draws: int, supernovae: int) -> Tensor:
    """Sobol points with a random shift for each SN, shape (count, 1, draws, SNe). Their means settle sooner."""
    points = torch.quasirandom.SobolEngine(count).draw(draws, dtype=torch.float64)[torch.randperm(draws)]
    shifted = points.T[:, None, :, None] + torch.rand(count, 1, 1, supernovae, dtype=torch.float64)
    return shifted.frac().clamp(1e-12, 1 - 1e-12)
