"""The schedule and the losses with which the older estimators are trained."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from side.errors import integer, number
from side.legacy.networks.compression import Observation
from side.legacy.networks.network import Network
from side.legacy.simulations import Batches
from side.training import loop
from side.training.schedule import Schedule

_LEAST_RATE = 0.375
"""The smallest share of the learning rate that a large survey gets. Less would need more steps."""


@dataclass(frozen=True)
class Training(Schedule):
    """conf/older_training.yaml explains each further option."""

    light_curves: int = 5_000_000
    validation: float = 0.05
    batch_surveys: int = 64
    batch_supernovae: int = 24
    steps_per_epoch: int | None = 600
    learning_rate: float = 8e-3
    optimiser: str = "muon"
    focus: float = 0.5
    correction: int = 2048
    soft_labels: bool = True
    large_survey: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        number("training.focus", self.focus, 0, 0.95)
        integer("training.correction", self.correction, 0, 16384)
        if self.large_survey is not None:
            integer("training.large_survey", self.large_survey)

    def for_size(self, supernovae: int) -> "Training":
        """The settings for a survey of this size.

        In a large one, what matters is the small error that all SNe share, since it adds up. A high rate leaves ripples
        in Θ that a single SN's loss hardly sees, and focus starves the typical SNe for the sake of a few.
        """
        share = min((self.large_survey or supernovae) / supernovae, 1)
        return replace(self, learning_rate=self.learning_rate * max(share, _LEAST_RATE), focus=self.focus * share**2)


class Learner(loop.Learner):
    """A network that reads every point gets new noise at each step."""

    batches: Batches
    held_out: Batches

    def __init__(self, network: Network, training: Training, batches: Batches, held_out: Batches) -> None:
        super().__init__(network, training, batches, held_out)
        self.noise, self.compression = copy.deepcopy(
            (batches.simulations.simulator.noise, batches.simulations.compression)
        )

    def observe(self, batch: Mapping[str, Tensor]) -> Observation:
        if "flux" in batch:
            return self.compression(self.noise(batch["flux"]), keep_points=True)
        return Observation(batch["summary"], batch["index"])

    def losses(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return self.network.losses(self.observe(batch), batch)
