"""Mock surveys of any model: selected or not, and pure or not."""

from collections.abc import Mapping

import torch
from torch import Tensor

from side.effects.contaminants import contaminants_of
from side.mocks.selected import Fluxes, fill, normal_supernovae
from side.priors import Population
from side.simulator.transients import Transients
from side.summaries.summariser import Summariser
from side.survey import Survey


class Surveys:
    """Draws mocks of one model.

    Attributes:
        transients: The contaminants, if the model has any. A test may put others here, which the model does not know.
    """

    def __init__(self, summariser: Summariser, population: Population) -> None:
        self.summariser, self.population, self.effect = summariser, population, contaminants_of(population)
        self.transients = None if self.effect is None else Transients(self.effect, summariser.sky)

    def __call__(self, free: Mapping[str, Tensor], count: int) -> Fluxes:
        """Simulate `count` surveys, at globals of shape (count,).

        Each object's class is drawn first. It keeps that class while it is drawn again until the rules keep it.
        """
        summariser, population = self.summariser, self.population
        fluxes = Fluxes.empty(count, summariser.sky)
        normal = torch.ones(count, population.size, dtype=torch.bool)
        if self.effect is not None and self.transients is not None:
            share = self.effect.normal_share(population, {k: v[:, None] for k, v in free.items()}, slice(None))
            normal = torch.rand(normal.shape) < share
            fill(fluxes, summariser, free, ~normal, self.transients.draw, self.transients)
        fill(fluxes, summariser, free, normal, normal_supernovae(population))
        summariser.simulator.check_finite(fluxes.measured)
        return fluxes


def is_plain(survey: Survey, population: Population) -> bool:
    """Whether every SN that the population draws is in the survey, and nothing else is."""
    return not survey.rules and contaminants_of(population) is None
