"""How shared offsets move each SN's summary. All of it follows from the compression's linear regression.

Given the offsets x, a summary parts into the estimates of the locals, ŝ(x), and a remainder that does not depend on
the locals at all. The remainder measures the direct offsets: it is what no θ1, δM or dust could explain.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from side.legacy.networks.compression import DIRECT_NARROWING, Compression, Observation, reference_prior
from side.legacy.networks.layout import Layout
from side.legacy.shifts import Offsets
from side.priors.distributions import limits

_FLOOR = 1e-4
"""Information, relative to the prior's, below which a direction counts as unmeasured."""


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each SN's matrix times its vectors, of shape (..., SNe, n)."""
    return torch.einsum("sij,...sj->...si", matrices, vectors)


class Response(nn.Module):
    """x has shape (..., surveys, offsets) throughout. Tables have a first dimension of SNe.

    Attributes:
        layout: The same problem without offsets.
        slope: dŝ/dx.
        noise: A factor of the covariance of ŝ for given locals.
        information: On the direct offsets, in each of the remainder's independent directions.
        variance: Of the whitened remainder in those directions: 1, or less where it measures nothing.
    """

    centre: Tensor
    spread: Tensor
    slope: Tensor
    shift: Tensor
    grey_mean: Tensor
    grey_slope: Tensor
    mean: Tensor
    whiten: Tensor
    deviation: Tensor
    noise: Tensor
    readout: Tensor
    information: Tensor
    variance: Tensor

    def __init__(self, layout: Layout, offsets: Offsets) -> None:
        super().__init__()
        compression, names, spread = layout.compression, layout.local_names, offsets.spread.double()
        self.locals, self.direct = n, d = len(names), len(spread)
        mean, width = reference_prior(names, layout.population.sigma_mu)
        joint = compression.covariance.double()
        precision = torch.linalg.inv(joint[:, n:, n:] / spread / spread[:, None])
        by_direct = joint[:, :n, n:] / spread @ precision
        covariance = joint[:, :n, :n] - by_direct / spread @ joint[:, n:, :n]
        by_locals = torch.eye(n) - covariance / width[:, None].square()  # the reference prior shrinks the estimates
        by_grey = by_locals @ torch.tensor([name == "delta_M" for name in names]).double()
        slope = -by_grey[..., None] * offsets.grey_slope.T[:, None]
        slope[..., :d] = by_direct
        scatter = ((1 + _FLOOR) * width.square()).diag_embed() - covariance  # of ŝ under the reference prior
        whiten = torch.linalg.cholesky(scatter).inverse()
        pull = (whiten @ by_direct).mT
        values, vectors = torch.linalg.eigh(precision - DIRECT_NARROWING**2 * torch.eye(d) - pull @ pull.mT)
        values = values.clamp(min=0)
        tensors = {
            "centre": offsets.centre,
            "spread": spread,
            "slope": slope,
            "shift": -by_grey * offsets.grey_mean[:, None],
            "grey_mean": offsets.grey_mean,
            "grey_slope": offsets.grey_slope,
            "mean": mean,
            "whiten": whiten,
            "deviation": covariance.diagonal(dim1=1, dim2=2).sqrt(),
            "noise": torch.linalg.cholesky(by_locals @ covariance + _FLOOR * covariance),
            "readout": (vectors / (values + _FLOOR).sqrt()[:, None]).mT @ torch.cat([pull @ whiten, precision], -1),
            "information": (vectors * (values / (values + _FLOOR).sqrt())[:, None]).mT,
            "variance": values / (values + _FLOOR),
        }
        for key, tensor in tensors.items():
            self.register_buffer(key, tensor.float(), persistent=False)

        dust = offsets.rest.conditionals(offsets.rest.typical()).get("A_V")
        self.edge = None if dust is None else (names.index("A_V"), max(float(limits(dust)[0]), -1e3))

        def at_zero(summary: Tensor) -> Tensor:
            return self.remove(Observation(summary[None], slice(None)), torch.zeros(1, slope.shape[-1])).summary[0]

        per_unit = (by_direct / spread).float()[layout.survey.owner]
        without = Compression(
            names,
            compression.slices,
            scale=compression.scale,
            weight=compression.weight[:, :n] - (per_unit * compression.weight[:, None, n:]).sum(-1),
            bias=at_zero(compression.bias),
            covariance=covariance,
            centre=at_zero(compression.centre),
            reach=compression.reach[:, :n],
        )
        self.layout = replace(layout, compression=without, population=offsets.rest)

    def _parts(self, data: Observation) -> tuple[Tensor, Tensor]:
        """The estimates of the locals with the direct offsets at their centres, and those of the direct offsets."""
        direct = (data.summary[..., self.locals :] - self.centre) / self.spread
        return data.summary[..., : self.locals] - _times(self.slope[data.index][..., : self.direct], direct), direct

    def remove(self, data: Observation, x: Tensor) -> Observation:
        """ŝ(x), with the mean δM that was taken out of it."""
        index = data.index
        summary = self._parts(data)[0] + self.shift[index] + torch.einsum("sij,...j->...si", self.slope[index], x)
        return Observation(summary, index, grey=self.grey_mean[index] + x @ self.grey_slope[:, index])

    def standardised(self, removed: Observation) -> Tensor:
        """ŝ, as unit normals under the reference prior."""
        return _times(self.whiten[removed.index], removed.summary - self.mean)

    def log_density(self, removed: Observation) -> Tensor:
        """ln p(ŝ) under the reference prior, with A_V cut at its lower end."""
        normal = -self.standardised(removed).square().sum(-1) / 2
        if self.edge is None:
            return normal
        column, low = self.edge
        return normal + torch.special.log_ndtr(
            (removed.summary[..., column] - low) / self.deviation[removed.index, column]
        )

    def jitter(self, removed: Observation) -> Tensor:
        """A draw of the noise of ŝ."""
        return _times(self.noise[removed.index], torch.randn_like(removed.summary))

    def remainder(self, data: Observation, bias: Tensor, x: Tensor) -> Tensor:
        """Unit normals at the true x, once each SN's `bias` of the direct offsets is allowed for."""
        estimate, direct = self._parts(data)
        information = self.information[data.index]
        at_zero = _times(self.readout[data.index], torch.cat([estimate - self.mean, direct], -1))
        return at_zero - _times(information, bias) - torch.einsum("sij,...j->...si", information, x[..., : self.direct])

    def least_squares(self, data: Observation) -> tuple[Tensor, Tensor]:
        """The precision on x under the reference prior, and each survey's precision times its best x."""
        zero = data.summary.new_zeros(len(data.summary), self.slope.shape[-1])
        residual = [self.standardised(self.remove(data, zero)), self.remainder(data, 0 * self._parts(data)[1], zero)]
        padded = nn.functional.pad(self.information, (0, zero.shape[1] - self.direct))
        design = torch.cat([-self.whiten @ self.slope, padded], 1).flatten(0, 1)
        return design.T @ design, torch.cat(residual, -1).flatten(1) @ design
