"""An instrument with heavy tails, written as a user would write their own."""

import torch
from torch import Tensor

from side.simulator import Noise
from side.survey import Survey


class _OutlierNoise(Noise):
    error: Tensor

    def forward(self, flux: Tensor) -> Tensor:
        return flux + self.error * torch.randn_like(flux) * (1 + 7 * (torch.rand_like(flux) < 0.1))

    def variance(self, flux: Tensor) -> Tensor:
        return self.error.square().expand_as(flux)


class Outliers:
    """A tenth of the points scatter eight times as far as their reported errors say."""

    def bind(self, survey: Survey) -> Noise:
        noise = _OutlierNoise()
        noise.keep(error=survey.points("flux_err"))
        return noise
