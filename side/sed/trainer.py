"""Finds the most probable BayeSN model for a survey, together with the globals.

Each SN's own parameters are integrated out. The priors are centred on a published model:

- W0 takes that of the `sed` effect.
- Each knot of W1 is normal.
- The covariance of ε has a free overall scale. Its shape has an inverse Wishart prior, which counts as some number of
  SNe that follow the published covariance.

The light curves are linearised, the joint mode is found by L-BFGS, and they are linearised again under the new model.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from side.effects.sed import Sed
from side.errors import SideError, integer, number
from side.inference.centring import centred, mode, with_errors, with_selection
from side.inference.integrated import Integrated
from side.inference.selection.expansion import Centre
from side.priors import Priors
from side.progress import progress
from side.sampling.laplace import laplace
from side.sampling.target import to_unit
from side.sed.likelihood import ModelLikelihood, Shape
from side.simulator import Simulator, bind
from side.simulator.source import BayeSN
from side.summaries.summariser import Summariser
from side.survey import Survey

_LEAST_SCATTER = 0.005
"""This much scatter, mag, is added at each knot of the published ε, so that the fit can find modes which that lacks."""
_SCALE_PRIOR = 0.5
"""The deviation of ln of ε's overall scale."""
_W1_ERROR = 0.1
"""About how well one SN measures a knot of W1, mag. It only scales the optimiser's steps."""
_MOST_STEPS = 200


@dataclass(frozen=True)
class Fitted:
    """A model and the globals that go with it.

    Attributes:
        model: The fitted model, with the published W0. The change to W0 is among the globals.
        globals: Each one's value at the mode, and its deviation with W1 and ε held there.
    """

    model: BayeSN
    globals: Centre

    @property
    def values(self) -> dict[str, float]:
        return {name: value for name, (value, _) in self.globals.items()}


def bayesn_of(settings: Simulator) -> BayeSN:
    """The model from which training starts."""
    if not isinstance(settings.model, BayeSN):
        raise SideError("side.fit_sed trains BayeSN models only. Set simulator.model=G26, or another of those.")
    return settings.model


def plain_estimator(
    settings: Simulator, model: BayeSN, priors: Priors, survey: Survey, at: Mapping[str, float] | None = None
) -> Integrated:
    """The plain normal of a survey under another BayeSN model."""
    settings = copy.copy(settings)
    settings.model = model
    simulator, population = bind(settings, priors, survey)
    return Integrated(Summariser(simulator, population, at=at), population)


def with_sed(priors: Priors, wanted: bool) -> Priors:
    """A copy of the priors with the `sed` effect, which is added if they lack it, or else without it."""
    other, own = copy.copy(priors), [effect for effect in priors.effects if isinstance(effect, Sed)]
    other.effects = [effect for effect in priors.effects if effect not in own]
    other.effects.extend((own or [Sed()]) if wanted else [])
    return other


@dataclass(frozen=True)
class Trainer:
    """The `fit` block of conf/fit_sed.yaml explains each option."""

    held_out: float = 0.2
    w1_sigma: float = 0.03
    prior_supernovae: float = 30
    passes: int = 3

    def __post_init__(self) -> None:
        number("fit.held_out", self.held_out, 0, 0.9)
        number("fit.w1_sigma", self.w1_sigma, 1e-6, 1)
        number("fit.prior_supernovae", self.prior_supernovae, 1)
        object.__setattr__(self, "passes", integer("fit.passes", self.passes))

    def published(self, settings: Simulator, priors: Priors, survey: Survey, seed: int) -> Fitted:
        """The globals alone, with the published model held as it is."""
        model, flux = bayesn_of(settings), survey.points("flux")
        estimator = plain_estimator(settings, model, with_sed(priors, False), survey)
        return Fitted(model, mode(centred(estimator, flux, seed), flux) if estimator.prior.globals else {})

    def train(self, settings: Simulator, priors: Priors, survey: Survey, seed: int) -> Fitted:
        """The most probable model and globals."""
        start, priors, flux = bayesn_of(settings), with_sed(priors, True), survey.points("flux")
        parts, found = _Parts(start, self, len(survey)), Fitted(start, {})
        for _ in progress(range(self.passes), "Training the model", unit=" passes"):
            estimator = plain_estimator(settings, found.model, priors, survey, found.values)
            estimator = with_selection(with_errors(estimator, flux), flux, seed)
            centre = _maximise(estimator, parts)
            found = Fitted(parts.model(), centre)
        return found


class _Parts:
    """W1 and the covariance of ε, from numbers that the optimiser can step by about 1."""

    def __init__(self, start: BayeSN, settings: Trainer, supernovae: int) -> None:
        self.start, self.settings, self.unit = start, settings, (supernovae + settings.prior_supernovae) ** -0.5
        size = start.epsilon_size
        covariance = start.epsilon_factor @ start.epsilon_factor.T + _LEAST_SCATTER**2 * np.eye(size)
        self.root = torch.from_numpy(np.linalg.cholesky(covariance))
        self.to_knots = torch.from_numpy(
            replace(start, epsilon_factor=np.eye(size)).knot_matrix()[2:].reshape(size, -1).T
        )
        self.w1_unit = min(_W1_ERROR * self.unit, settings.w1_sigma)
        shapes = ((start.w1.size,), (size, size), ())
        self.numbers = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]

    def _values(self) -> tuple[Tensor, Tensor, Tensor]:
        """The change of W1, the triangular matrix that reshapes ε's Cholesky factor, and ln of ε's scale."""
        w1, mixing, scale = self.numbers
        return (
            self.w1_unit * w1,
            (self.unit * mixing).tril(-1) + (self.unit * mixing.diagonal()).exp().diag(),
            self.unit * scale,
        )

    def _model(self) -> tuple[Tensor, Tensor]:
        change, mixing, log_scale = self._values()
        return torch.from_numpy(self.start.w1.T.flatten()) + change, log_scale.exp() * self.root @ mixing

    def shape(self) -> Shape:
        w1, factor = self._model()
        return Shape(w1, self.to_knots @ factor)

    def log_prior(self) -> Tensor:
        change, mixing, log_scale = self._values()
        divergence = mixing.inverse().square().sum() / 2 + mixing.diagonal().log().sum() - len(mixing) / 2
        normals = (change / self.settings.w1_sigma).square().sum() + (log_scale / _SCALE_PRIOR).square()
        return -self.settings.prior_supernovae * divergence - normals / 2

    def model(self) -> BayeSN:
        w1, factor = (part.detach().numpy() for part in self._model())
        return replace(self.start, w1=w1.reshape(self.start.w1.T.shape).T, epsilon_factor=factor)


def _maximise(estimator: Integrated, parts: _Parts) -> Centre:
    """Move `parts` to the joint mode, and return the globals there. The flux errors stay where they are held."""
    population, likelihood = estimator.population, ModelLikelihood(estimator)
    ratios = estimator.observe(estimator.summariser.simulator.survey.points("flux"))
    (mean,), (factor,) = laplace(estimator.target(ratios), estimator.first_guess)
    whitened = torch.zeros(len(factor), dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [whitened, *parts.numbers], max_iter=_MOST_STEPS, tolerance_change=1e-4, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        x = mean[0] + factor @ whitened
        loss = x.square().sum() / 2 - parts.log_prior() - likelihood(to_unit(x), parts.shape()).sum()
        loss.backward()
        return loss.detach().nan_to_num(math.inf)

    with torch.enable_grad():
        optimiser.step(closure)
    x = mean[0] + factor @ whitened.detach()
    ends = population.from_unit(to_unit(x + factor.norm(dim=-1) * torch.tensor([[-1.0], [0.0], [1.0]])))
    found = {name: (float(middle), float(high - low) / 2) for name, (low, middle, high) in ends.items()}
    held = estimator.summariser.offsets.at
    return found | {name: (float(held[name]), found[name][1]) for name in population.noise_globals}
