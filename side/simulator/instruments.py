"""How a telescope turns true fluxes into measured ones (eq. 9-11)."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.special import log_ndtr, ndtri

from side.errors import number
from side.priors.effect import ErrorModel
from side.survey import LightCurve, Survey
from side.survey.lightcurve import FLUX_PER_MAG, ZERO_POINT


class Noise(nn.Module):
    """An instrument at one survey's pointings. Fluxes are FLUXCAL of shape (..., points)."""

    exact_likelihood = False
    """Whether a normal distribution with this mean and variance is the true distribution."""
    _pointwise = False
    """Whether each point's noise is independent, and follows from its own entries in the buffers."""

    def forward(self, flux: Tensor) -> Tensor:
        """One measurement of each flux."""
        raise NotImplementedError

    def mean(self, flux: Tensor) -> Tensor:
        return flux

    def variance(self, flux: Tensor) -> Tensor:
        raise NotImplementedError

    def kept(self, flux: Tensor, measured: Tensor) -> Tensor:
        """Turn draws with `mean` and `variance` into the points that the survey keeps. By default it keeps all."""
        return measured

    def record(self, survey: Survey) -> list[LightCurve]:
        """A mock's light curves, with whatever else a reader needs in order to rebuild this instrument."""
        return list(survey.curves)

    def keep(self, **arrays: np.ndarray) -> None:
        """Hold per-point arrays as tensors that follow the module between devices."""
        for name, array in arrays.items():
            self.register_buffer(name, torch.as_tensor(array, dtype=torch.float32), persistent=False)


class Rescaled(Noise):
    """An instrument whose true errors are not those that it reports."""

    def __init__(self, reported: Noise, errors: ErrorModel) -> None:
        super().__init__()
        self.reported, self.errors, self.exact_likelihood = reported, errors, reported.exact_likelihood
        if len(errors.scale) == 1:  # one value of the globals serves fluxes of any shape
            self.errors = ErrorModel(errors.scale[0], errors.floor[0])

    def forward(self, flux: Tensor) -> Tensor:
        return self.errors.measure(flux, self.mean(flux), self.reported(flux))

    def mean(self, flux: Tensor) -> Tensor:
        return self.reported.mean(flux)

    def variance(self, flux: Tensor) -> Tensor:
        return self.errors.variance(flux, self.reported.variance(flux))


class Censored(Noise):
    """An instrument whose survey keeps each point only if its measured flux is above `least`, shape (points,).

    The visits that were lost are not known. So each point that was kept is taken on its own: its noise is cut off below
    that flux. `mean` and `variance` are those from before the cut.
    """

    def __init__(self, uncut: Noise, least: Tensor) -> None:
        super().__init__()
        self.uncut, self.least, self.exact_likelihood = uncut, least, uncut.exact_likelihood

    def forward(self, flux: Tensor) -> Tensor:
        return self.kept(flux, self.uncut(flux))

    def kept(self, flux: Tensor, measured: Tensor) -> Tensor:
        return above(self.least, self.mean(flux), self.variance(flux).sqrt(), measured)

    def mean(self, flux: Tensor) -> Tensor:
        return self.uncut.mean(flux)

    def variance(self, flux: Tensor) -> Tensor:
        return self.uncut.variance(flux)


def above(least: Tensor, mean: Tensor, deviation: Tensor, measured: Tensor) -> Tensor:
    """Turn normal measurements into those that lie above `least`, each at the same quantile as before."""
    log_tail = log_ndtr((mean - measured).double() / deviation) + log_ndtr((mean - least).double() / deviation)
    found = (mean - deviation * ndtri(log_tail.exp())).to(measured.dtype)
    return found.where(found.isfinite(), measured).maximum(least)


class Instrument(Protocol):
    """What `simulator.instrument` must provide."""

    def bind(self, survey: Survey) -> Noise: ...


class _GaussianNoise(Noise):
    exact_likelihood = _pointwise = True
    error: Tensor

    def forward(self, flux: Tensor) -> Tensor:
        return torch.randn_like(flux).mul_(self.error).add_(flux)

    def variance(self, flux: Tensor) -> Tensor:
        return self.error.square().expand_as(flux)


@dataclass(frozen=True)
class Gaussian:
    """FLUXCAL ~ N(model, FLUXCALERR²), with the survey's errors (eq. 11)."""

    def bind(self, survey: Survey) -> Noise:
        noise = _GaussianNoise()
        noise.keep(error=survey.points("flux_err"))
        return noise


class _CountingNoise(Noise):
    _pointwise = True
    electrons: Tensor
    background: Tensor
    spread: Tensor
    pointing: dict[str, np.ndarray]

    def record(self, survey: Survey) -> list[LightCurve]:
        pairs = zip(survey.curves, survey.slices, strict=True)
        return [
            replace(curve, pointing=curve.pointing | {k: v[rows] for k, v in self.pointing.items()})
            for curve, rows in pairs
        ]

    def forward(self, flux: Tensor) -> Tensor:
        source = flux.clamp(min=0) * self.electrons * (self.spread * torch.randn_like(flux)).exp()
        rate = source.double() + self.background
        capped = rate.clamp(max=1e15)  # the sampler overflows above this, where shot noise is below rounding
        counts = torch.poisson(capped) + (rate - capped)
        return ((counts - self.background) / self.electrons).to(flux.dtype)

    def mean(self, flux: Tensor) -> Tensor:
        return flux * (self.spread.square() / 2).exp()

    def variance(self, flux: Tensor) -> Tensor:
        mean = self.mean(flux.clamp(min=0))
        return (mean + self.background / self.electrons) / self.electrons + mean.square() * self.spread.square().expm1()


@dataclass(frozen=True)
class Counts:
    """Photoelectrons ~ Poisson(source + background), calibrated back to FLUXCAL (eq. 9-10).

    The source gives gain × FLUXCAL × 10^(0.4 (ZP - 27.5)) electrons, where the true ZP scatters about the nominal
    one. Each value below serves the points whose file has none of its own.

    Attributes:
        zero_point: The magnitude that gives one ADU.
        zero_point_error: Its standard error, mag, independent between pointings.
        gain: Electrons per ADU, as in SNANA.
        background: Electrons of sky and host under the source. None takes what the point's reported error leaves
            after the source's own noise.
    """

    zero_point: float = 31.0
    zero_point_error: float = 0.005
    gain: float = 1.0
    background: float | None = None

    def __post_init__(self) -> None:
        number("simulator.instrument.zero_point", self.zero_point, 10, 50)
        number("simulator.instrument.zero_point_error", self.zero_point_error, 0, 1)
        number("simulator.instrument.gain", self.gain, 1e-6)
        if self.background is not None:
            number("simulator.instrument.background", self.background, 0)

    def bind(self, survey: Survey) -> Noise:
        def column(name: str, default: float | np.ndarray) -> np.ndarray:
            own = np.concatenate([curve.pointing.get(name, np.full(len(curve), np.nan)) for curve in survey.curves])
            return np.where(own > 0 if name in ("gain", "zero_point") else own >= 0, own, default)

        pointing = {name: column(name, getattr(self, name)) for name in ("zero_point", "zero_point_error", "gain")}
        electrons = pointing["gain"] * 10 ** (0.4 * (pointing["zero_point"] - ZERO_POINT))
        spread = FLUX_PER_MAG * pointing["zero_point_error"]
        source, variance = survey.points("flux").clip(0) * electrons, (survey.points("flux_err") * electrons) ** 2
        rest = (variance - source - (spread * source) ** 2).clip(1)
        pointing["background"] = column("background", rest if self.background is None else self.background)
        noise = _CountingNoise()
        noise.pointing = pointing
        noise.keep(electrons=electrons, spread=spread, background=pointing["background"])
        return noise
