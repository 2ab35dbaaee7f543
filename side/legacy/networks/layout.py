"""What the parts of a network need to know about the problem in order to size themselves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from side.legacy.networks.compression import Compression
from side.priors import Population
from side.priors.parameters import groups_of
from side.survey import Survey


@dataclass(frozen=True)
class Layout:
    """The survey, its compression and its truncated priors."""

    survey: Survey
    compression: Compression
    population: Population

    @property
    def global_names(self) -> list[str]:
        return list(self.population.globals)

    @property
    def local_names(self) -> list[str]:
        return self.population.local_names

    @property
    def groups(self) -> dict[str, list[int]]:
        return groups_of(self.global_names)

    def each(self, *facts: str) -> Tensor:
        """Facts of each SN, shape (SNe, facts)."""
        return torch.stack([torch.tensor(self.survey.each(fact), dtype=torch.float32) for fact in facts], -1)


@dataclass(frozen=True)
class Context:
    """What a local ratio may depend on. Tensors have shape (surveys, SNe, features), or broadcast to it.

    Attributes:
        summary: The compression's estimates.
        embedded: The embedding's output.
        code: The head's output, d_s.
        survey_code: The summariser's output, S. None when SNe are trained on one by one.
        index: Which SNe these are.
        prior: The centre, spread, low end and high end of p(local | globals): (4, surveys, SNe, locals).
    """

    summary: Tensor
    embedded: Tensor
    code: Tensor
    survey_code: Tensor | None
    index: Tensor | slice
    prior: Tensor
