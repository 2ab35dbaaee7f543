"""Embeddings give every SN the same number of features, whatever its cadence: (surveys, SNe, outputs)."""

import torch
from torch import Tensor, nn

from side.errors import integer
from side.legacy.networks.compression import DIRECT_NARROWING, Observation
from side.legacy.networks.layout import Layout
from side.networks.layers import join, whitening
from side.priors.distributions import centre_and_spread
from side.tensors import asinh

_TYPICAL = {"theta1": (0.0, 1.0), "delta_M": (0.0, 0.15), "A_V": (0.4, 0.4), "R_V": (0.0, 0.04)}
"""Each estimate's usual centre and spread. Fixed scales, unlike a sample's, are not flattened by Cauchy tails."""


class RegressionEmbedding(nn.Module):
    """The compression's estimates, beside what tells the head how far to trust them. Nothing here is trained."""

    needs_points = False
    shift: Tensor
    unit: Tensor
    fixed: Tensor
    centre: Tensor
    reach: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        compression = layout.compression
        self.names, self.locals, deviation = compression.names, len(layout.local_names), compression.deviation
        sigma_mu = torch.tensor(layout.survey.sigma_mu, dtype=torch.float32)
        shift, unit = compression.centre.clone(), 3 * deviation
        for i, name in enumerate(self.names):
            if name in _TYPICAL:
                shift[:, i], unit[:, i] = _TYPICAL[name]
            if name in layout.population.direct:  # one scale for all SNe, so that these scores add
                centre, width = map(float, centre_and_spread(layout.population.whole[name]))
                shift[:, i], unit[:, i] = (
                    centre,
                    ((width / DIRECT_NARROWING) ** 2 - deviation[:, i].square()).mean().clamp(min=1e-12).sqrt(),
                )
            if name == "delta_M":
                unit[:, i] = unit[:, i].hypot(sigma_mu)
        rows, columns = torch.triu_indices(len(layout.local_names), len(layout.local_names), 1)
        correlation = (compression.covariance / deviation[:, :, None] / deviation[:, None])[:, rows, columns]
        noise = (0.05 + sigma_mu).log()[:, None]
        fixed = torch.cat([noise, deviation.log(), correlation, asinh((compression.centre - shift) / unit)], 1)
        fixed = torch.column_stack(
            [fixed, *(fact for effect in layout.population.effects for fact in effect.covariates())]
        )
        mean, spread = whitening(fixed)
        tensors = {"shift": shift, "unit": unit, "fixed": (fixed - mean) / spread}
        tensors |= {"centre": compression.centre, "reach": compression.reach}
        for key, tensor in tensors.items():
            self.register_buffer(key, tensor, persistent=False)
        self.outputs = self(Observation(compression.centre[None], slice(None))).shape[-1]

    def forward(self, data: Observation) -> Tensor:
        scaled = (data.summary - self.shift[data.index]) / self.unit[data.index]
        parts = [
            3 * asinh(scaled[..., : self.locals] / 3),
            30 * asinh(scaled[..., self.locals :] / 30),
            self.fixed[data.index],
        ]
        # The compression is exact at its centre, and its error grows with the distance from there.
        offset = (data.summary - self.centre[data.index]) / self.reach[data.index]
        parts.append(asinh(offset[..., : self.locals] / 2))
        if {"A_V", "R_V"} <= set(self.names):
            a_v, colour = (data.summary[..., [self.names.index(name)]] for name in ("A_V", "R_V"))
            # R_V shows in the ratio of the two, and the prior's edge at A_V = 0 needs a finer scale.
            parts += [3 * asinh(colour / (a_v.square() + 0.1).sqrt() / 0.2), asinh(a_v / 0.1) - 1.5]
        return join(parts)


class PointEmbedding(nn.Module):
    """A trained Linear(its number of points → outputs) for each SN, on whitened log fluxes (table 2)."""

    needs_points = True
    mean: Tensor
    deviation: Tensor

    def __init__(self, layout: Layout, outputs: int = 256) -> None:
        super().__init__()
        self.sizes, self.outputs = [len(curve) for curve in layout.survey.curves], integer("network: outputs", outputs)
        self.layers = nn.ModuleList(nn.Linear(size, self.outputs) for size in self.sizes)
        self.register_buffer("mean", torch.zeros(sum(self.sizes)))
        self.register_buffer("deviation", torch.ones(sum(self.sizes)))

    def whiten(self, data: Observation) -> None:
        """Take the whitening from a sample of the training set."""
        assert data.log_flux is not None
        self.mean, self.deviation = whitening(data.log_flux)

    def forward(self, data: Observation) -> Tensor:
        assert data.log_flux is not None
        parts = ((data.log_flux - self.mean) / self.deviation).split(self.sizes, 1)
        return torch.stack([layer(part) for layer, part in zip(self.layers, parts, strict=True)], 1)
