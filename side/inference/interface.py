"""What every trained estimator offers to the checks, the reports and Python callers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.inference.posterior import Posterior
from side.priors import Population
from side.sampling.target import Draws, resample
from side.simulator import SurveySimulator

Data = Any
"""Surveys as an estimator reads them. `data.survey(i)` is one of them."""


class RatioEstimator(ABC):
    """From data to posteriors. `unit` is each global's CDF under `population`, where the prior is uniform."""

    precision = torch.float32
    """The floating-point type of the unit coordinates that it takes."""

    @property
    @abstractmethod
    def population(self) -> Population:
        """The prior of its posteriors."""

    @abstractmethod
    def truncated(self) -> "RatioEstimator":
        """The same estimator, with the prior cut to the box that it was trained in."""

    @abstractmethod
    def observe(self, flux: Tensor | np.ndarray) -> Data:
        """Read FLUXCAL of shape (points,) or (surveys, points)."""

    @abstractmethod
    def trials(
        self, simulator: SurveySimulator, surveys: int | Tensor, block: int
    ) -> Iterator[tuple[Data, Tensor, Tensor]]:
        """Batches of fresh surveys, from the prior or at these globals: their data, globals and free locals.

        Args:
            block: How many consecutive surveys may share their Δt.
        """

    @abstractmethod
    def whole_ratio(self, data: Data) -> Callable[[Tensor], Tensor]:
        """ln r of each survey, as a function of unit coordinates of shape (surveys, draws, globals)."""

    @abstractmethod
    def global_draws(self, data: Data, draws: int) -> Draws:
        """Weighted draws of each survey's globals, enough for one trial among many."""

    @abstractmethod
    def log_density(self, data: Data, unit: Tensor) -> Tensor:
        """ln of each survey's normalised posterior at its own point, shape (surveys, globals)."""

    @abstractmethod
    def local_draws(self, data: Data, unit: Tensor, index: Tensor | None = None) -> Tensor:
        """Draws of some SNe's locals in one survey, shape (draws, SNe, locals).

        Args:
            unit: Equally weighted draws from the globals' posterior, shape (draws, globals).
        """

    @abstractmethod
    def shares(self, data: Data, unit: Tensor) -> Iterator[Tensor]:
        """Each SN's share of ln r for one survey, in parts of shape (SNe, draws). There are no parts if it is no
        sum."""

    @abstractmethod
    def replicas(self, simulator: SurveySimulator, posterior: Posterior, count: int) -> tuple[list[str], Tensor]:
        """Estimates of some locals, shape (1 + count, SNe, names): observed, then simulated under the posterior.

        The colour term A_V (1/R_V - 1/3) goes by the name of R_V.
        """

    @abstractmethod
    def range_warnings(self, flux: np.ndarray, posterior: Posterior) -> list[str]:
        """Ways in which these data lie beyond what it was trained for."""

    @abstractmethod
    def nested_models(self, flux: np.ndarray | Tensor, seed: int = 0) -> dict[str, dict[str, Any]]:
        """Bayes factors and posteriors of the effects' simpler models."""

    @abstractmethod
    def posterior(self, flux: np.ndarray, draws: int = 32768, local_draws: int = 2000, seed: int = 0) -> Posterior:
        """The posterior of one survey's FLUXCAL, with at most so many draws. `local_draws=0` leaves out the SNe."""

    def with_known_redshifts(self, marked: np.ndarray) -> "RatioEstimator":
        """An estimator whose simulations need no search. If any redshift is inferred, it has only `marked` objects."""
        return self

    def normal_chance(self, data: Data, draws: Draws) -> Tensor | None:
        """Each object's probability of being a normal Ia, shape (surveys, SNe), if the model has contaminants."""
        return None

    def resampled(self, posterior: Posterior, count: int) -> Tensor:
        """Equally weighted unit coordinates from a posterior."""
        chosen = resample(torch.from_numpy(posterior.weights), count)
        values = {name: torch.from_numpy(draws)[chosen] for name, draws in posterior.globals.items()}
        return self.population.to_unit(values, self.precision)
