"""Losses whose minimum is the log ratio.

Each takes logits for K candidate parameters, shape (..., K), and the probability that each candidate is the one
that made the data. They return shape (...), and are zero for a network that knows nothing, and fall as it learns.
"""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import softplus

from side.errors import integer


@dataclass(frozen=True)
class Contrastive:
    """Softmax over the candidates. It fixes ln r up to a function of the data, which posteriors do not see.

    Attributes:
        negatives: False candidates for a whole survey. An additive network uses the whole batch.
    """

    negatives: int = 31

    def __post_init__(self) -> None:
        integer("network.loss.negatives", self.negatives)

    def __call__(self, logits: Tensor, truth: Tensor) -> Tensor:
        return -(truth * logits.log_softmax(-1)).sum(-1) - math.log(logits.shape[-1])


@dataclass(frozen=True)
class Binary(Contrastive):
    """Cross-entropy between joint pairs and shuffled ones, weighted equally (eq. 13)."""

    negatives: int = 1

    def __call__(self, logits: Tensor, truth: Tensor) -> Tensor:
        shuffled = (1 - truth) / (logits.shape[-1] - 1)
        return (truth * softplus(-logits) + shuffled * softplus(logits)).sum(-1) - 2 * math.log(2)
