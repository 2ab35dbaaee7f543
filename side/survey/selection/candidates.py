"""What a rule of selection is given: a batch of light curves, which may be simulated or observed."""

from typing import Protocol

from torch import Tensor


class Points(Protocol):
    """The measurements of some SNe in some bands. Each SN's are padded to the same number of slots."""

    real: Tensor
    """False in the padding, shape (SNe, slots)."""
    mjd: Tensor
    """The date of each measurement, shape (SNe, slots)."""
    phase: Tensor
    """Rest-frame days from the given peak, shape (SNe, slots)."""

    @property
    def true(self) -> Tensor:
        """FLUXCAL without noise, shape (..., SNe, slots). It is 0 in the padding."""

    @property
    def measured(self) -> Tensor:
        """FLUXCAL with noise, in the same shape."""

    @property
    def error(self) -> Tensor:
        """The standard error of each measured flux. It is 1 in the padding."""


class Candidates(Protocol):
    """Light curves that a survey may keep or lose. Nothing is simulated until a rule asks for it."""

    @property
    def bands(self) -> list[str]:
        """The names of the survey's bands."""

    @property
    def survey_names(self) -> tuple[str, ...]:
        """What the survey is called, in the config and in its files."""

    def has(self, band: str) -> bool:
        """Whether the survey has a band of this name or letter."""

    def points(self, *bands: str) -> Points:
        """The measurements in these bands, each given by its name or letter. By default, those in all bands."""

    def peak(self, band: str) -> Tensor:
        """The true magnitude in a band at the time of B-band maximum, shape (..., SNe)."""

    def fitted(self) -> tuple[Tensor, Tensor]:
        """θ1, and the colour excess E(B-V) in mag, from a fit with broad priors. Each has shape (..., SNe)."""

    def fact(self, name: str) -> Tensor:
        """One of a `LightCurve`'s numbers, such as `z` or `host_logmass`, shape (SNe,)."""
