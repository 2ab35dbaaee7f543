"""How the ratio of the locals is trained."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from side.networks.loss import Batch, local_loss, shared_loss
from side.training.loop import Learner


class RatioLearner(Learner):
    """Trains a `LocalRatio`. The learning rate is constant within an epoch, and each epoch ends on its mean weights.

    Over a whole pass the batches' noise sums to nothing, so that mean is free of it (Polyak & Juditsky 1992). The last
    step's weights would keep some, as an error that all SNe share.
    """

    tie = 0.003
    """In nats a light curve. Held-out losses cannot tell closer epochs apart, so the later one is kept."""

    def losses(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        curves = Batch(**batch)
        correction = self.network(curves.features)
        return {
            "local": local_loss(self.network.coordinates, curves, correction).mean(),
            "shared": shared_loss(curves, correction).mean().double(),
        }

    def rate(self) -> float:
        steps = self.batches.steps
        return self.settings.rate(self.current_epoch * steps + steps // 2, steps, self.trainer.max_epochs or 1)

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, number: int) -> None:
        weights = list(self.network.parameters())
        now = parameters_to_vector(weights)
        self._mean: Tensor = now if number == 0 else self._mean.lerp_(now, 1 / (number + 1))
        if number + 1 == self.batches.steps:
            for weight, mean in zip(weights, self._mean.split([w.numel() for w in weights]), strict=True):
                weight.copy_(mean.view_as(weight))
