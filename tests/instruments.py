"""A user's own instrument."""

import torch

from side.simulator import Noise


class _OutlierNoise(Noise):
    def forward(self, flux):
        return flux + self.error * torch.randn_like(flux) * (1 + 7 * (torch.rand_like(flux) < 0.1))

    def variance(self, flux):
        return self.error.square().expand_as(flux)


class Outliers:
    """A tenth of the points scatter eight times as far as their reported errors say."""

    def bind(self, survey):
        noise = _OutlierNoise()
        noise.keep(error=survey.points("flux_err"))
        return noise
